package cluster

import (
	"context"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/drupe-cache/drupe/internal/test/testkit"
)

func TestDeleteThatArrivesLateHitsNoLaterUpload(t *testing.T) {
	c := newCluster(t)
	a, b, data := c.join(), c.join(), testkit.Bytes("a", 100)
	a.upload(data, by(alice))
	late := make(chan func(), 1)
	a.tap.Set(func(w http.ResponseWriter, r *http.Request, server http.Handler) {
		if r.Method != http.MethodDelete || !strings.HasSuffix(r.URL.Path, keyOf(data)) || len(late) > 0 {
			server.ServeHTTP(w, r)
			return
		}
		delayed := r.Clone(context.Background())
		late <- func() { server.ServeHTTP(httptest.NewRecorder(), delayed) }
		w.WriteHeader(http.StatusGatewayTimeout)
	})
	must(t, a.release(hashOf(data), alice))
	b.upload(data, by(bob))
	(<-late)()
	c.join().mustServe(data)
}
