package upstream

import (
	"io"
	"net/http"
	"net/url"
	"testing"

	"github.com/drupe-cache/drupe/internal/test/origin"
	"github.com/drupe-cache/drupe/internal/test/testkit"
)

// startTrusting starts a Fetcher that trusts the certificate of servers from origin.StartTLS.
func startTrusting(t *testing.T, s setup, server *origin.Server) *rig {
	r := start(t, s)
	r.trusted.transport.TLSClientConfig, r.guarded.transport.TLSClientConfig = server.ClientTLS(), server.ClientTLS()
	return r
}

func TestFetchesUseHTTP2WhereItIsOffered(t *testing.T) {
	for proto, offered := range map[string]bool{"HTTP/2.0": true, "HTTP/1.1": false} {
		blobs := segments(4, 1000)
		own, hinted := origin.StartTLS(t, offered, origin.Hold(blobs[0])), origin.StartTLS(t, offered, origin.Hold(blobs...))
		r := startTrusting(t, setup{Options: Options{Servers: []*url.URL{parseURL(t, own.URL)}}}, own)
		r.gets(blobs[0])
		r.gets(blobs[1], hinted)
		r.readsWhole(r.fetch(Request{Hash: hashOf(blobs[2]), Hints: []string{hinted.Host()}}), blobs[2])
		_, _, err := r.Mirror(r.ctx(), Mirror{URL: parseURL(t, hinted.URL+"/"+testkit.Hex(blobs[3]))})
		must(t, err)
		own.WasAsked(t, "GET")
		hinted.WasAsked(t, "GET", "GET", "GET")
		for _, request := range append(own.Requests(), hinted.Requests()...) {
			if request.Proto != proto {
				t.Errorf("%s came by %s, want %s", request.URL, request.Proto, proto)
			}
		}
	}
}

func TestBurstOfFirstRequestsSharesAConnectionIfItCan(t *testing.T) {
	blobs := segments(12, 1000)
	for offered, want := range map[bool]int{true: 1, false: len(blobs)} {
		gate := make(chan struct{})
		server := origin.StartTLS(t, offered, origin.Wait(gate, origin.Hold(blobs...)))
		r := startTrusting(t, setup{}, server)
		var fetches []<-chan error
		for _, data := range blobs {
			fetches = append(fetches, r.fetchLater(requestFor(data, server), data))
		}
		awaitRequests(t, server, len(blobs))
		close(gate)
		for _, done := range fetches {
			must(t, <-done)
		}
		if got := server.Connections(); got != want {
			t.Errorf("with HTTP/2 %v, the server got %d connections, want %d", offered, got, want)
		}
	}
}

func TestSlowStreamsOfOneConnectionStallNoOther(t *testing.T) {
	huge := testkit.Bytes("huge", 8*mib)
	server := origin.StartTLS(t, true, func(w http.ResponseWriter, request *http.Request) {
		if request.URL.Path == "/"+testkit.Hex(small) {
			origin.Pause(100, nil, origin.Serve(small))(w, request)
		} else {
			origin.Hold(huge, large)(w, request)
		}
	})
	// With no room on disk, each reader has a stream of its own, and fills its window by not reading.
	r := startTrusting(t, setup{store: lowDisk}, server)
	r.fetchLater(requestFor(small, server), small)
	awaitRequests(t, server, 1)
	for range 8 {
		_, err := io.ReadFull(r.fetch(requestFor(huge, server)).Open(0, int64(len(huge))), make([]byte, 2*mib))
		must(t, err)
	}
	if r.gets(large, server); server.Connections() != 1 {
		t.Errorf("the server got %d connections", server.Connections())
	}
}
