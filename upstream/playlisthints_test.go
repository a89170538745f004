package upstream

import (
	"fmt"
	"net/http"
	"net/netip"
	"testing"
	"testing/synctest"
	"time"

	"github.com/drupe-cache/drupe/internal/test/origin"
	"github.com/drupe-cache/drupe/internal/test/testkit"
)

func playlistNaming(data []byte) []byte { return fmt.Appendf(nil, "#EXTM3U\n%s\n", hashOf(data)) }

// play fetches a playlist for a client, with the hint of a server that gives all other requests to rest.
func (r *rig) play(client netip.Prefix, list []byte, rest http.HandlerFunc) *origin.Server {
	server := r.serve(func(w http.ResponseWriter, request *http.Request) {
		if request.URL.Path == "/"+hashOf(list).String() {
			origin.Serve(list)(w, request)
		} else {
			rest(w, request)
		}
	})
	r.readsWhole(r.fetch(requestBy(client, list, server)), list)
	return server
}

func TestAnotherClientsPlaylistDelaysAMissOnlyBriefly(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := start(t, setup{pipes: true})
		r.timing.header = time.Second
		variant, stalls := playlistNaming(large), origin.Pause(100, nil, origin.Serve(large))
		for i := range 3 {
			r.play(greedy, fmt.Appendf(playlistNaming(variant), "%s\n#%d", hashOf(large), i), stalls)
		}
		// The other client's servers do not become this one's by naming a playlist that it plays.
		r.play(modest, variant, origin.Status(404))
		began := time.Now()
		r.misses(Request{Hash: hashOf(large), Client: modest}, "a source failed")
		if waited := time.Since(began); waited != r.timing.header {
			t.Errorf("the miss waited %v", waited)
		}
	})
}

func TestOwnPlaylistsServerMayBeSlow(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r, gate := start(t, setup{pipes: true}), make(chan struct{})
		r.timing.header = time.Second
		r.play(modest, playlistNaming(small), origin.Pause(100, gate, origin.Serve(small)))
		time.AfterFunc(2*time.Second, func() { close(gate) })
		r.readsWhole(r.fetch(Request{Hash: hashOf(small), Client: modest}), small)
	})
}

func TestRememberedSourceDoesNotGoFirstForStreamingToAnother(t *testing.T) {
	r := start(t, setup{servers: handlers{origin.InTurn(origin.Status(500), origin.Serve(large))}})
	slow := r.play(greedy, playlistNaming(large), origin.Pause(2*mib, nil, origin.Serve(large)))
	waiting := r.fetchLater(Request{Hash: hashOf(large), Client: greedy}, large)
	testkit.Eventually(t, "the remembered source is asked", func() bool { return len(slow.Asked()) == 2 })
	defer r.fetch(requestBy(greedy, large, slow)).Close()
	r.readsWhole(r.fetch(Request{Hash: hashOf(large), Client: modest}), large)
	must(t, <-waiting)
}
