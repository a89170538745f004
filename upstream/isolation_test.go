package upstream

import (
	"errors"
	"io"
	"net/http"
	"strconv"
	"testing"
	"testing/synctest"

	"github.com/drupe-cache/drupe/internal/pause"
	"github.com/drupe-cache/drupe/internal/test/origin"
	"github.com/drupe-cache/drupe/internal/test/testkit"
	"github.com/drupe-cache/drupe/upstream/internal/limit"
)

// These tests show that what one client does costs the others nothing.

func TestJoinerDoesNotTakeAwayAWaitingReadersFallback(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		gate := make(chan struct{})
		r := start(t, setup{hedge: 5 * brief, pipes: true})
		stalls := r.serve(origin.Pause(mib, nil, origin.Serve(large)))
		good := r.serve(origin.Wait(gate, origin.Serve(large)))
		stream, done := r.fetch(requestFor(large, stalls, good)), make(chan error)
		go func() {
			_, err := readAll(stream)
			done <- err
		}()
		synctest.Wait() // until the reader waits at the stall, with no hedged request sent yet
		must(t, r.fetch(requestFor(large, stalls)).Close())
		close(gate)
		must(t, <-done)
	})
}

func TestHintAtAnOperatorsServerDoesNotChangeTheOrderForOthers(t *testing.T) {
	r := start(t, setup{servers: handlers{origin.Serve(large), origin.Pause(mib, nil, origin.Lie(large))}})
	r.fetch(requestFor(large, r.servers[1]))
	r.gets(large)
}

func TestHintThatGaveNothingLeavesTheDownloadJoinable(t *testing.T) {
	r := start(t, setup{hedge: 5 * brief, servers: handlers{origin.Pause(2*mib, nil, origin.Serve(large))}})
	dead := origin.Start(t, origin.Status(500))
	r.fetch(requestFor(large, dead))
	awaitRequests(t, dead, 2) // the second is the hedged request
	r.fetch(requestFor(large))
	r.servers[0].WasAsked(t, "GET")
}

func TestOverlongHintIsNotHeldAgainstTheOperatorsServer(t *testing.T) {
	withAndWithoutLength(t, func(t *testing.T, framed framing) {
		gate := make(chan struct{})
		r := start(t, setup{servers: handlers{framed(origin.IgnoreRange(origin.Serve(small)))}})
		overlong := origin.OmitLength(origin.Cut(2*mib+10, origin.Pause(2*mib, gate, origin.Serve(large))))
		stream := r.fetch(requestFor(small, origin.Start(t, origin.InTurn(overlong, origin.Status(500)))))
		close(gate)
		if _, err := readAll(stream); err == nil || r.Status().Servers[0].Failures > 0 {
			t.Errorf("got %v, and the honest server is %+v", err, r.Status().Servers[0])
		}
	})
}

func TestEachClientOfACoalescedDownloadLearnsFromItsMixedWrongBytes(t *testing.T) {
	gate := make(chan struct{})
	wrong := append([]byte{^large[0]}, large[1:]...)
	liar := origin.InTurn(origin.Pause(mib, gate, origin.Cut(2*mib, origin.Serve(wrong))), origin.Status(500), origin.Serve(wrong))
	r := start(t, setup{servers: handlers{liar, origin.Serve(large)}})
	hint := origin.Start(t, http.NotFound)
	stream := r.fetch(requestFor(large, hint))
	r.fetch(requestFor(large))
	close(gate)
	if _, err := readAll(stream); err == nil {
		t.Fatal("wrong bytes were completed")
	}
	r.gets(large, hint)
}

func TestSlowHintThatEveryoneHasLeftGivesUpItsSlot(t *testing.T) {
	slow := origin.Start(t, func(w http.ResponseWriter, request *http.Request) {
		w.Header().Set("Content-Length", strconv.Itoa(1<<30))
		for pause.For(request.Context(), brief) == nil {
			_, _ = w.Write(large[:2*minProgress])
		}
	})
	r := start(t, setup{})
	r.guarded.requests, r.timing.stall = limit.NewSemaphore(1, 1), 20*brief
	must(t, r.fetch(requestFor(large, slow)).Close())
	r.gets(small, origin.Start(t, origin.Serve(small)))
}

func TestIdleReaderGivesUpItsSlotAndComesBack(t *testing.T) {
	r := start(t, setup{store: lowDisk, servers: handlers{origin.Serve(large)}})
	r.trusted.directRequests, r.timing.reconnect = limit.NewSemaphore(1, 1), brief
	idle := r.fetch(requestFor(large)).Open(0, 3*mib)
	for range maxRetries + 2 {
		_, err := io.ReadFull(idle, make([]byte, retryResetBytes/2))
		must(t, err)
		r.gets(large)
	}
	if _, err := io.Copy(io.Discard, idle); err != nil || r.Status().Servers[0].Failures > 0 {
		t.Errorf("got %v, and the server is %+v", err, r.Status().Servers[0])
	}
}

func TestClientThatWouldGetNoSlotIsRefusedBeforeItsFirstByte(t *testing.T) {
	r := start(t, setup{store: lowDisk, servers: handlers{origin.Serve(large)}})
	r.trusted.directRequests, r.timing.slotWait = limit.NewSemaphore(1, 1), 10*brief
	_, err := io.ReadFull(r.fetch(requestFor(large)).Open(0, 3*mib), make([]byte, mib))
	must(t, err)
	if err := r.missError(requestFor(large), "too many"); !errors.Is(err, ErrBusy) {
		t.Errorf("got %v", err)
	}
}

func TestHintsCannotUseUpTheOperatorsScratchMemory(t *testing.T) {
	r := start(t, setup{store: lowDisk, servers: handlers{origin.Hold(small)}})
	r.guarded.memory.Limit, r.trusted.memory.Limit = mib, mib
	r.fetchLater(requestFor(large, origin.Start(t, origin.OmitLength(origin.Pause(mib, nil, origin.Serve(large))))), large)
	testkit.Eventually(t, "the hint has all that it may", func() bool { return r.guarded.memory.Used() == mib })
	r.gets(small)
}

func TestOneBlobCannotTakeAllPrefetches(t *testing.T) {
	r := start(t, setup{Options: Options{Mode: RedirectAndCache}, servers: handlers{origin.Pause(mib, nil, origin.Hold(small, large))}})
	for range maxPrefetches {
		r.misses(requestFor(large), "must be fetched")
	}
	r.misses(requestFor(small), "must be fetched")
	testkit.Eventually(t, "the other blob is kept", func() bool {
		blob, err := r.store.Get(hashOf(small))
		return err == nil && blob.File.Close() == nil
	})
}
