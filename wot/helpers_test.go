package wot

import (
	"fmt"
	"path/filepath"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/drupe-cache/drupe/internal/test/relay"
	"github.com/drupe-cache/drupe/internal/test/testkit"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const (
	root     = testkit.Key("root")
	alice    = testkit.Key("alice")
	bob      = testkit.Key("bob")
	carol    = testkit.Key("carol")
	dave     = testkit.Key("dave")
	stranger = testkit.Key("stranger")

	never = time.Hour
	brief = 20 * time.Millisecond
)

var (
	must     = testkit.Must
	follows  = relay.Follows
	today    = time.Now().Add(-time.Minute)
	lastWeek = today.Add(-7 * 24 * time.Hour)
)

// noTimeouts lets no timeout pass, so that a test shortens only those that it is about.
var noTimeouts = timing{timeout: never, noEOSETimeout: never, grace: never, queryBackOff: time.Millisecond, relayBackOff: brief, holdBack: never, lookUp: never, afterAbsent: never, withStale: never}

func noTimeoutsExcept(adjust func(*timing)) timing {
	t := noTimeouts
	adjust(&t)
	return t
}

type rig struct {
	*Network
	t       *testing.T
	options Options
	clock   *testkit.Clock
}

func start(t *testing.T, options Options, relays ...*relay.Server) *rig {
	r := &rig{t: t, options: options, clock: testkit.NewClock()}
	r.options.Now = r.clock.Now
	if options.Path == "" {
		r.options.Path = filepath.Join(t.TempDir(), "events.db")
	}
	if options.timing == (timing{}) {
		r.options.timing = noTimeouts
	}
	for _, server := range relays {
		r.options.Relays = append(r.options.Relays, testkit.URL(t, server.URL))
	}
	r.open()
	t.Cleanup(func() { r.Close() })
	return r
}

func crawl(t *testing.T, options Options, relays ...*relay.Server) *rig {
	if options.Roots == nil {
		options.Roots = []key{root.Bytes()}
	}
	return start(t, options, relays...)
}

func (r *rig) open() {
	r.t.Helper()
	network, err := Open(r.options)
	must(r.t, err)
	r.Network = network
}

func (r *rig) restart() {
	r.t.Helper()
	r.Close()
	r.open()
}

func (r *rig) expect(want Reason, keys ...testkit.Key) *rig {
	r.t.Helper()
	for _, k := range keys {
		if got := r.Standing(k.Bytes()); got.Reason != want {
			r.t.Fatalf("%s stands at %+v, want %s; the relays are %+v", k, got, want, r.Status().Relays)
		}
	}
	return r
}

func (r *rig) await(want Reason, k testkit.Key) *rig {
	r.t.Helper()
	raw := k.Bytes()
	testkit.Eventually(r.t, fmt.Sprint(k, " is ", want), func() bool { return r.Standing(raw).Reason == want })
	return r
}

func (r *rig) awaitCrawl() *rig {
	r.t.Helper()
	return r.await(TooFewFollowers, stranger)
}

// awaitRun returns once a relay's crawler has been through a whole run that began after
// the call.
func (r *rig) awaitRun(server *relay.Server) *rig {
	r.t.Helper()
	want := server.Connections() + 2
	testkit.Eventually(r.t, "the relay is asked again", func() bool { return server.Connections() >= want })
	return r
}

func (r *rig) awaitRelay(state string) RelayStatus {
	r.t.Helper()
	var status RelayStatus
	testkit.Eventually(r.t, "the relay is "+state, func() bool {
		status = r.Status().Relays[0]
		return status.State == state
	})
	return status
}

func numbered(name string, count int) (keys []testkit.Key) {
	for i := range count {
		keys = append(keys, testkit.Key(fmt.Sprint(name, i)))
	}
	return keys
}
