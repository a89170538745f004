package gateway

import (
	"net/http"
	"testing"
	"time"

	"github.com/drupe-cache/drupe/internal/test/testkit"
)

func TestPausedServerAnswersNothingUntilItIsResumed(t *testing.T) {
	s := Start(t)
	transport := &http.Transport{}
	defer transport.CloseIdleConnections()
	answersWithin := func(timeout time.Duration) bool {
		response, err := (&http.Client{Transport: transport, Timeout: timeout}).Head(s.URL)
		if err == nil {
			testkit.Must(t, response.Body.Close())
		}
		return err == nil
	}
	for round := range 50 {
		if !answersWithin(time.Minute) {
			t.Fatalf("round %d: the running server did not answer", round)
		}
		s.Pause()
		if answersWithin(10 * time.Millisecond) {
			t.Fatalf("round %d: the paused server answered", round)
		}
		s.Resume()
	}
}
