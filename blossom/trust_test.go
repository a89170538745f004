package blossom

import (
	"encoding/json"
	"net/url"
	"path/filepath"
	"testing"
	"time"

	"github.com/drupe-cache/drupe/cache"
	"github.com/drupe-cache/drupe/internal/test/origin"
	"github.com/drupe-cache/drupe/internal/test/relay"
	"github.com/drupe-cache/drupe/internal/test/testkit"
	"github.com/drupe-cache/drupe/wot"
)

const (
	troll    = testkit.Key("troll")
	stranger = testkit.Key("stranger")
)

// startWithRelay lists the admin, who follows Alice and mutes the troll. Alice follows Bob.
func startWithRelay(t *testing.T, s setup, source *relay.Server) *rig {
	now := time.Now()
	source.Add(relay.Follows(admin, now, alice), relay.Mutes(admin, now, troll), relay.Follows(alice, now, bob, troll))
	network, err := wot.Open(wot.Options{
		Path: filepath.Join(t.TempDir(), "events.db"), Relays: []*url.URL{parseURL(t, source.URL)}, Roots: [][32]byte{admin.Bytes()},
	})
	must(t, err)
	t.Cleanup(network.Close)
	s.server.Allowed, s.server.Admins = []cache.Owner{admin.Bytes()}, []cache.Owner{admin.Bytes()}
	s.server.Trust, s.fetch.ServerLists = network, network
	return start(t, s)
}

func (r *rig) trustOf(key string) (page trustResponse) {
	r.t.Helper()
	r.do("GET", "/_trust/"+key, nil).decode(&page)
	return page
}

func (g reply) decode(into any) {
	g.t.Helper()
	must(g.t, json.Unmarshal(g.is(200).header("Content-Type", "application/json").header("Cache-Control", "no-store").body, into))
}

func (r *rig) awaitCrawl() *rig {
	testkit.Eventually(r.t, "the crawl has finished", func() bool { return r.trustOf(stranger.Hex()).Reason != wot.Pending })
	return r
}

var allByTrust = Options{Upload: WebOfTrust, Mirror: WebOfTrust, Report: WebOfTrust, Hints: WebOfTrust}

func TestWebOfTrustGovernsEveryFeature(t *testing.T) {
	gate := make(chan struct{})
	r := startWithRelay(t, setup{server: allByTrust}, relay.Script(t, func(q *relay.Query) { q.AnswerAfter(gate) }))
	r.upload(admin, photo).is(201)
	refusedEverywhere := func(key testkit.Key, status int, mentions string) {
		t.Helper()
		for _, got := range []reply{
			r.upload(key, video), r.do("HEAD", "/upload", nil, "Authorization", r.token(key, "upload", video)),
			r.mirrorAs(key, photo, testURL), r.report(key, "", photo), r.do("GET", "/"+hexOf(video)+"?as="+key.Npub(), nil),
		} {
			if got.refused(status, mentions); status == 503 {
				got.header("Retry-After", "10")
			}
		}
	}
	refusedEverywhere(alice, 503, "not known yet")
	r.do("GET", "/_trust/"+alice.Hex(), nil).is(200).header("Retry-After", "10")

	close(gate)
	r.awaitCrawl()
	refusedEverywhere(stranger, 403, "from 1 of the people whom those follow, and has 0")
	refusedEverywhere(troll, 403, "muted")
	for _, key := range []testkit.Key{alice, bob} {
		r.upload(key, []byte(key)).is(201)
		r.mirrorAs(key, photo, testURL).is(200)
		r.report(key, "", photo).is(200)
	}
	for key, want := range map[testkit.Key]wot.Reason{admin: wot.Listed, alice: wot.Followed, bob: wot.FollowedByFollows, troll: wot.Muted, stranger: wot.TooFewFollowers} {
		if got := r.trustOf(key.Npub()); got.Reason != want || got.MayUpload != (key != troll && key != stranger) || got.Pubkey != key.Hex() {
			t.Errorf("%s got %+v", key, got)
		}
	}
	if got := r.trustOf(bob.Hex()); *got.Followers != 1 || got.MinFollowers != 1 {
		t.Errorf("got %+v", got)
	}
	r.admin("PUT", "bans/"+bob.Npub()).is(200)
	refusedEverywhere(bob, 403, "banned")
}

func TestTrustPageAgreesWithUploadsInEveryMode(t *testing.T) {
	for mode, want := range map[Mode]wot.Reason{Off: reasonOff, Allowlist: reasonNotListed, Public: reasonAnyone, Open: reasonAnyone} {
		r := start(t, setup{server: Options{Upload: mode, Allowed: []cache.Owner{alice.Bytes()}}})
		for _, key := range []testkit.Key{alice, bob} {
			got := r.trustOf(key.Hex())
			if got.MayUpload != (r.upload(key, photo).StatusCode < 300) || key == bob && got.Reason != want || got.Followers != nil {
				t.Errorf("in %s, %s got %+v", mode, key, got)
			}
		}
		r.do("GET", "/_trust/"+alice.Nsec(), nil).refused(400, "secret key")
		r.do("GET", "/_trust", nil).refused(400, "npub")
	}
}

func TestTrustedAuthorVouchesOnlyForTheirOwnServers(t *testing.T) {
	foreign, own := origin.Start(t, origin.Hold(photo, video)), origin.Start(t, origin.Hold(video))
	source := relay.Start(t, nil, relay.Servers(bob, time.Now(), own.URL+"/"), relay.Servers(stranger, time.Now(), foreign.URL))
	r := startWithRelay(t, setup{server: allByTrust, upstream: origin.Hold([]byte("the operator's"))}, source).awaitCrawl()
	for _, method := range []string{"HEAD", "GET"} {
		for query, want := range map[string]int{
			"xs=" + foreign.URL:                                403,
			"origin=" + foreign.URL + "&as=nobody":             403,
			"as=" + stranger.Hex():                             403,
			"xs=" + foreign.URL + "&as=" + bob.Hex():           404,
			"origin=" + foreign.URL + "&as=" + alice.Hex():     404,
			"as=" + stranger.Hex() + "&as=" + bob.Npub():       404,
			"xs=" + foreign.URL + "&as=" + bob.Hex() + "&sz=1": 404,
		} {
			r.do(method, "/"+hexOf(photo)+"?"+query, nil).is(want)
		}
	}
	r.do("GET", "/"+hexOf(video)+"?xs="+foreign.URL+"&as="+bob.Hex(), nil).is(200).carries(video)
	r.do("GET", "/"+hexOf(video)+"?xs="+foreign.URL, nil).is(200)
	r.get([]byte("the operator's")).is(200)
	foreign.WasAsked(t)
}

func TestAuthorsServersPassTheAddressGuard(t *testing.T) {
	own := origin.Start(t, origin.Hold(photo))
	source, path := relay.Start(t, nil, relay.Servers(stranger, time.Now(), "file:///etc", own.URL)), "/"+hexOf(photo)+"?as="+stranger.Hex()
	startWithRelay(t, setup{server: Options{Hints: Public}, fetch: noPrivateNets}, source).do("GET", path, nil).refused(404, "address is not public")
	own.WasAsked(t)
	source = relay.Start(t, nil, relay.Servers(stranger, time.Now(), "file:///etc", own.URL))
	startWithRelay(t, setup{server: Options{Hints: Public}}, source).do("GET", path, nil).is(200).carries(photo)
}
