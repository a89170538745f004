package upstream

import (
	"context"
	"errors"
	"net/http"
	"testing"
	"testing/synctest"
	"time"

	"github.com/drupe-cache/drupe/cache"
	"github.com/drupe-cache/drupe/internal/test/origin"
	"github.com/drupe-cache/drupe/internal/test/testkit"
)

var alice, bob = cache.Owner{'a'}, cache.Owner{'b'}

func (r *rig) mirrorOf(data []byte, server *origin.Server, owner cache.Owner) Mirror {
	return Mirror{URL: parseURL(r.t, server.URL+"/blobs/"+testkit.Hex(data)), Hash: new(hashOf(data)), Claim: cache.Claim{Owner: owner}}
}

func (r *rig) copies(m Mirror) (created bool) {
	r.t.Helper()
	_, created, err := r.Mirror(r.ctx(), m)
	must(r.t, err)
	return created
}

func (r *rig) ownedBy(owner cache.Owner) []cache.Info {
	r.t.Helper()
	r.running.Wait()
	page, _, err := r.store.List(cache.Query{Owner: &owner, Limit: 2 * maxPlaylistFiles})
	must(r.t, err)
	return page
}

func TestMirrorIsResumedAndAHeldBlobOnlyClaimed(t *testing.T) {
	server := origin.Start(t, origin.InTurn(origin.Cut(2*mib, origin.Hold(large)), origin.Hold(large)))
	r := start(t, setup{})
	if !r.copies(r.mirrorOf(large, server, alice)) || r.copies(r.mirrorOf(large, server, bob)) {
		t.Error("only the first mirror should make the blob")
	}
	server.WasAsked(t, "GET", "GET bytes=2097152-")
	if r.keeps(large); len(r.ownedBy(alice)) != 1 || len(r.ownedBy(bob)) != 1 {
		t.Error("a claim is missing")
	}
}

func TestMirrorsAtOnceCoalesceIntoOneDownload(t *testing.T) {
	gate := make(chan struct{})
	server := origin.Start(t, origin.Wait(gate, origin.Hold(large)))
	r := start(t, setup{})
	ctx, done := r.ctx(), make(chan error)
	for i := range byte(20) {
		m := r.mirrorOf(large, server, cache.Owner{i + 1})
		go func() {
			_, _, err := r.Mirror(ctx, m)
			done <- err
		}()
	}
	awaitRequests(t, server, 1)
	close(gate)
	for range 20 {
		must(t, <-done)
	}
	for i := range byte(20) {
		if len(r.ownedBy(cache.Owner{i + 1})) != 1 {
			t.Errorf("owner %d has no claim", i+1)
		}
	}
	server.WasAsked(t, "GET")
}

func TestMirrorThatWaitsForAnotherEndsWithItsContext(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := start(t, setup{pipes: true})
		gate, first := make(chan struct{}), make(chan error)
		m := r.mirrorOf(small, r.serve(origin.Wait(gate, origin.Hold(small))), cache.Owner{1})
		go func() {
			_, _, err := r.Mirror(t.Context(), m)
			first <- err
		}()
		synctest.Wait()
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		if _, _, err := r.Mirror(ctx, m); !errors.Is(err, context.DeadlineExceeded) {
			t.Errorf("got %v", err)
		}
		close(gate)
		must(t, <-first)
	})
}

func TestMirrorSkipsTheNegativeCache(t *testing.T) {
	r := start(t, setup{servers: handlers{origin.InTurn(http.NotFound, origin.Hold(small))}})
	r.misses(requestFor(small), "no upstream")
	r.copies(Mirror{Hash: new(hashOf(small))})
	r.keeps(small)
}

func TestFailedMirrorKeepsNothing(t *testing.T) {
	for name, c := range map[string]struct {
		handler http.HandlerFunc
		setup   setup
		want    error
	}{
		"lie":                {origin.Lie(large), setup{}, cache.ErrMismatch},
		"absent":             {http.NotFound, setup{}, ErrSourceFailed},
		"always cut":         {origin.IgnoreRange(origin.Cut(1000, origin.Serve(large))), setup{}, ErrSourceFailed},
		"over the cap":       {origin.Serve(large), setup{Options: Options{MaxBytes: mib}}, ErrTooLarge},
		"over it, chunked":   {origin.OmitLength(origin.Serve(large)), setup{Options: Options{MaxBytes: mib}}, ErrTooLarge},
		"over it, once open": {origin.Compress(make([]byte, 3*mib)), setup{Options: Options{MaxBytes: mib}}, ErrTooLarge},
		"no temp space":      {origin.Serve(large), setup{Options: Options{MaxTempBytes: mib}}, ErrBusy},
		"low disk":           {origin.Serve(large), setup{store: lowDisk}, cache.ErrNoSpace},
	} {
		t.Run(name, func(t *testing.T) {
			server := origin.Start(t, c.handler)
			r := start(t, c.setup)
			if _, _, err := r.Mirror(r.ctx(), r.mirrorOf(large, server, alice)); !errors.Is(err, c.want) {
				t.Errorf("got %v, want %v", err, c.want)
			}
			r.keeps()
		})
	}
}
