package blossom

import (
	"fmt"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/nbd-wtf/go-nostr"

	"github.com/drupe-cache/drupe/cache"
	"github.com/drupe-cache/drupe/internal/test/gateway"
	"github.com/drupe-cache/drupe/internal/test/origin"
	"github.com/drupe-cache/drupe/internal/test/testkit"
)

// expiringIn returns the headers of alice's upload that asks for an expiry, under a token with these
// server tags.
func (r *rig) expiringIn(lifetime time.Duration, data []byte, servers ...string) []string {
	event := testkit.Draft(r.clock.Now(), "upload", hexOf(data))
	for _, server := range servers {
		event.Tags = append(event.Tags, nostr.Tag{"server", server})
	}
	return []string{"Authorization", testkit.Header(alice.Sign(event)), "X-Expiration", fmt.Sprint(r.clock.Now().Add(lifetime).Unix())}
}

// expiresAt checks the expiry in a descriptor, where 0 is none.
func (g reply) expiresAt(want int64) {
	g.t.Helper()
	if got := g.descriptor().Expiration; got != want {
		g.t.Errorf("the expiry is %d, want %d", got, want)
	}
}

// onDiskAndInBucket runs a test on a server with each backend. Both take mirrors.
func onDiskAndInBucket(t *testing.T, s setup, test func(*rig)) {
	s.server.Mirror = Public
	t.Run("disk", func(t *testing.T) { test(start(t, s)) })
	t.Run("bucket", func(t *testing.T) { test(startNode(t, gateway.Start(t).URL, s)) })
}

// waysToStore returns a function for each route that stores a blob.
func (r *rig) waysToStore() map[string]func(key testkit.Key, data []byte, headers ...string) reply {
	return map[string]func(testkit.Key, []byte, ...string) reply{
		"upload": r.upload,
		"mirror": func(key testkit.Key, data []byte, headers ...string) reply {
			return r.mirror(key, data, origin.Start(r.t, origin.Serve(data)).URL+"/name", headers...)
		},
		"chunks": func(key testkit.Key, data []byte, headers ...string) reply {
			r.patch(key, data, 0, data[:10], headers...)
			return r.patch(key, data, 10, data[10:], headers...)
		},
	}
}

func TestOnlyATokenForThisServerShortensAClaim(t *testing.T) {
	onDiskAndInBucket(t, setup{}, func(r *rig) {
		for way, store := range r.waysToStore() {
			data := testkit.Bytes(way, 100)
			r.upload(alice, data).is(201)
			for _, servers := range [][]string{nil, {testURL, "other.example.com"}} {
				store(alice, data, r.expiringIn(2*time.Second, data, servers...)...).is(200).expiresAt(0)
			}
			r.clock.Advance(time.Minute)
			r.get(data).is(200)

			now := r.clock.Now().Unix()
			store(alice, data, r.expiringIn(time.Hour, data)...).expiresAt(0)
			store(alice, data, r.expiringIn(time.Hour, data, testURL)...).expiresAt(now + 3600)
			store(alice, data, r.expiringIn(time.Second, data)...).expiresAt(now + 3600)
			store(alice, data, r.expiringIn(2*time.Hour, data)...).expiresAt(now + 7200)
			store(alice, data, r.expiringIn(time.Second, data, "media.example.com")...).expiresAt(now + 1)
			r.clock.Advance(time.Minute)
			r.get(data).is(404)
		}
	})
}

func TestReplayedChunkLeavesNoExpiryForTheOwnersChunks(t *testing.T) {
	onDiskAndInBucket(t, setup{server: Options{TrustedProxies: loopback, Allowed: []cache.Owner{alice.Bytes()}}}, func(r *rig) {
		replay := func(data []byte, offset int, part []byte) reply {
			return r.patch(alice, data, offset, part, append(r.expiringIn(2*time.Second, data), "X-Forwarded-For", "198.51.100.7")...)
		}
		early, finished, scoped, own := testkit.Bytes("early", 100), testkit.Bytes("finished", 100), testkit.Bytes("scoped", 100), testkit.Bytes("own", 100)
		replay(early, 0, early[:1]).is(204)
		r.patch(alice, early, 0, early).is(200).expiresAt(0)

		r.patch(alice, finished, 0, finished[:50]).is(204)
		replay(finished, 50, finished[50:]).is(200)
		r.patch(alice, finished, 50, finished[50:]).is(200).expiresAt(0)

		// A token for this server does not vouch for an earlier chunk's expiry, even from the same address.
		r.upload(alice, scoped).is(201)
		r.patch(alice, scoped, 0, scoped[:1], r.expiringIn(2*time.Second, scoped)...).is(204)
		r.patch(alice, scoped, 0, scoped, r.expiringIn(0, scoped, testURL)[:2]...).is(200).expiresAt(0)

		r.patch(alice, own, 0, own[:50], r.expiringIn(time.Hour, own)...).is(204)
		r.patch(alice, own, 50, own[50:]).is(200).expiresAt(r.clock.Now().Unix() + 3600)

		replay(early, 0, early[:1]).is(200).expiresAt(0)
		r.clock.Advance(time.Minute)
		r.patch(alice, early, 0, early).is(200).expiresAt(0)
		r.get(finished).is(200)
		r.get(scoped).is(200)
	})
}

// One node's write of its claim is held until the other node's upload is over, so neither sees the
// other's claim at its start. The replay's claim is the later one both times.
func TestReplayThatOverlapsAnUploadToTheBucketDoesNotShortenIt(t *testing.T) {
	bucket := gateway.Start(t)
	for _, holdReplay := range []bool{true, false} {
		tap, data := bucket.Tap(), testkit.Bytes(fmt.Sprint(holdReplay), 100)
		held, other := startNode(t, tap.URL, setup{}), startNode(t, bucket.URL, setup{})
		owner, replayer := held, other
		if holdReplay {
			owner, replayer = other, held
		}
		replayer.clock.Advance(time.Second)
		send := func(r *rig) {
			if r == owner {
				r.upload(alice, data).expiresAt(0)
			} else {
				r.upload(alice, data, r.expiringIn(2*time.Second, data)...)
			}
		}
		var overlapped atomic.Bool
		tap.Set(func(w http.ResponseWriter, r *http.Request, server http.Handler) {
			if r.Method == http.MethodPut && strings.Contains(r.URL.Path, hexOf(data)) && !overlapped.Swap(true) {
				send(other)
			}
			server.ServeHTTP(w, r)
		})
		send(held)
		later := startNode(t, bucket.URL, setup{})
		later.clock.Advance(time.Minute)
		if later.get(data).is(200); !overlapped.Load() {
			t.Error("the uploads did not overlap")
		}
	}
}
