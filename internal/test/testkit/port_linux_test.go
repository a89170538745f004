package testkit

import (
	"fmt"
	"net"
	"testing"
)

// Linux picks among some 7,000 ports, so this many picks would find one that is not reserved.
const picks = 40_000

func TestFreePortGoesOnlyToAServerThatAsksForIt(t *testing.T) {
	address := fmt.Sprint("127.0.0.1:", FreePort(t))
	for range 2 { // as for a server that restarts
		if conn, err := net.Dial("tcp", address); err == nil {
			_ = conn.Close()
			t.Fatal("something listens already")
		}
		listener, err := net.Listen("tcp", address)
		Must(t, err)
		Must(t, listener.Close())
	}
	for n := range picks {
		other := Listen(t)
		if Must(t, other.Close()); other.Addr().String() == address {
			t.Fatalf("listener %d was given the port", n)
		}
	}
}
