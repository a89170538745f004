package ratelimit

import (
	"net/netip"
	"testing"
	"time"

	"github.com/drupe-cache/drupe/blossom/internal/clientip"
)

func TestLimiterForgetsRatherThanGrows(t *testing.T) {
	l, now := New(1), time.Now()
	for i := range maxClients + 5000 {
		_, _ = l.Take(clientip.Network(netip.AddrFrom4([4]byte{11, byte(i >> 16), byte(i >> 8), byte(i)})), now)
	}
	if l.clients.CleanUp(); l.clients.EstimatedSize() > maxClients {
		t.Errorf("it holds %d clients", l.clients.EstimatedSize())
	}
}
