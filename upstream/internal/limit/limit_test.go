package limit

import (
	"context"
	"errors"
	"math"
	"net/netip"
	"strconv"
	"testing"
	"testing/synctest"
	"time"
)

var (
	greedy = netip.MustParsePrefix("192.0.2.1/32")
	other  = netip.MustParsePrefix("2001:db8::/64")
	local  = netip.MustParsePrefix("127.0.0.1/32")
)

// takeAll takes slots under a key for as long as that needs no wait, and returns how many.
func takeAll(s *Semaphore, client Client, key string) (taken int) {
	for ; ; taken++ {
		if _, err := s.Acquire(context.Background(), client, key, 0); err != nil {
			return taken
		}
	}
}

func TestClientGetsOnlyAPart(t *testing.T) {
	for client, want := range map[Client]struct{ ofKey, ofAll int }{greedy: {65, 257}, local: {97, 385}, {}: {128, 512}} {
		s, b, taken, reserved := NewSemaphore(512, 128), Budget{Limit: 512}, 0, 0
		for key := range 1000 {
			if taken += takeAll(s, client, strconv.Itoa(key)); key == 0 && taken != want.ofKey {
				t.Errorf("%v got %d slots of one key, want %d", client, taken, want.ofKey)
			}
			if b.Reserve(client, 1) {
				reserved++
			}
		}
		if taken != want.ofAll || reserved != want.ofAll {
			t.Errorf("%v got %d slots and %d of the budget, want %d", client, taken, reserved, want.ofAll)
		}
		if left := client.IsValid(); s.HasRoom(other, "0") != left || b.Reserve(other, 1) != left {
			t.Errorf("after %v, room for another is not %v", client, left)
		}
	}
	if b := (Budget{Limit: math.MaxInt64}); !b.Reserve(local, 1) || !b.Reserve(local, 2) {
		t.Error("the largest limit refuses")
	}
}

func TestStuckKeysLeaveAClientSlotsForOthers(t *testing.T) {
	s := NewSemaphore(512, 128)
	for key := range 16 {
		takeAll(s, local, strconv.Itoa(key))
	}
	if !s.HasRoom(local, "good") {
		t.Error("sixteen keys took all of the client's slots")
	}
}

func TestWaitersAreBoundedForEachClientAndAllGetTheirTurn(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s, gate, results := NewSemaphore(512, 128), make(chan struct{}), make(chan error, maxUsersPerKey+1)
		use := func(client Client) {
			release, err := s.Acquire(t.Context(), client, "host", time.Hour)
			if err == nil {
				<-gate
				release()
				release()
			}
			results <- err
		}
		for range maxUsersPerKey {
			go use(greedy)
		}
		synctest.Wait()
		go use(other)
		synctest.Wait()
		if refused := len(results); refused != maxUsersPerKey/2-1 {
			t.Fatalf("%d callers were refused", refused)
		}
		for len(results) > 0 {
			if err := <-results; !errors.Is(err, ErrBusy) {
				t.Fatal(err)
			}
		}
		close(gate)
		for range maxUsersPerKey/2 + 2 {
			if err := <-results; err != nil {
				t.Fatal(err)
			}
		}
		if !s.Idle() {
			t.Error("slots or counts are left")
		}
	})
}
