package wot

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/fiatjaf/eventstore"
	"github.com/fiatjaf/eventstore/slicestore"
	"github.com/nbd-wtf/go-nostr"
	bolt "go.etcd.io/bbolt"

	"github.com/drupe-cache/drupe/internal/test/relay"
	"github.com/drupe-cache/drupe/internal/test/testkit"
)

func TestEventFileAnswersAsSliceStoreDoes(t *testing.T) {
	ours, theirs := &eventFile{path: filepath.Join(t.TempDir(), "events.db")}, &slicestore.SliceStore{}
	must(t, errors.Join(ours.Init(), theirs.Init()))
	defer ours.Close()
	query := func(store eventstore.Store, filter nostr.Filter) (texts []string) {
		must(t, eachStored(t.Context(), store, filter, func(_ listRef, event *nostr.Event) { texts = append(texts, event.String()) }))
		return texts
	}
	random, authors, kinds := rand.New(rand.NewPCG(3, 4)), numbered("author", 4), []int{kindFollows, kindMutes, kindServers}
	newest := map[listRef]*nostr.Event{}
	for step := range 200 {
		author, other := authors[random.IntN(4)], authors[random.IntN(4)]
		event := new(author.Sign(nostr.Event{
			Kind: kinds[random.IntN(3)], CreatedAt: nostr.Timestamp(step/20 + random.IntN(3)),
			Tags: nostr.Tags{{"p", other.Hex(), strings.ToUpper(other.Hex()), "<é\u2028\x01>"}}, Content: "\x00\"" + other.Hex(),
		}))
		s, _ := refOf(event)
		held, err := newest[s], ours.SaveEvent(t.Context(), event)
		if held != nil && (held.CreatedAt > event.CreatedAt || held.CreatedAt == event.CreatedAt && held.ID <= event.ID) {
			if !errors.Is(err, eventstore.ErrDupEvent) {
				t.Fatalf("an older event gave %v", err)
			}
		} else {
			if newest[s] = event; held != nil {
				must(t, theirs.DeleteEvent(t.Context(), held))
			}
			must(t, errors.Join(err, theirs.SaveEvent(t.Context(), event)))
		}
		if held != nil && random.IntN(4) == 0 {
			must(t, errors.Join(ours.DeleteEvent(t.Context(), held), theirs.DeleteEvent(t.Context(), held)))
			if newest[s] == held {
				delete(newest, s)
			}
		}
		for _, filter := range []nostr.Filter{
			{}, {Limit: 3}, {IDs: []string{event.ID}}, {Kinds: kinds[1:], Limit: 5}, {Authors: []string{author.Hex()}},
			{Kinds: kinds[:2], Authors: []string{author.Hex(), other.Hex(), "short"}}, {Tags: nostr.TagMap{"p": {other.Hex()}}, Limit: 2},
		} {
			if got, want := query(ours, filter), query(theirs, filter); !slices.Equal(got, want) {
				t.Fatalf("%v gives %v, want %v", filter, got, want)
			}
		}
	}
}

func TestDamagedEventsAreSetAsideAndCrawledAgain(t *testing.T) {
	for name, damage := range map[string]func([]byte) []byte{
		"garbage":   func(file []byte) []byte { return testkit.Bytes("garbage", len(file)) },
		"cut short": func(file []byte) []byte { return file[:2*os.Getpagesize()] },
		"altered":   func(file []byte) []byte { return bytes.ReplaceAll(file, new(bob.Bytes())[:], new(dave.Bytes())[:]) },
	} {
		t.Run(name, func(t *testing.T) {
			server := relay.Start(t, nil, chain...)
			r := crawl(t, Options{}, server).awaitCrawl()
			r.Close()
			file, err := os.ReadFile(r.options.Path)
			must(t, errors.Join(err, os.WriteFile(r.options.Path, damage(file), 0o600)))
			server.SetDown(true)
			r.open()
			r.expect(Pending, bob, dave)
			server.SetDown(false)
			r.awaitCrawl().expect(FollowedByFollows, bob)
			if aside, _ := filepath.Glob(r.options.Path + ".damaged-*"); len(aside) != 1 {
				t.Errorf("set aside %v", aside)
			}
		})
	}
}

func TestNewerFormatIsRefused(t *testing.T) {
	r := start(t, Options{})
	must(t, r.events.update(bucketMeta, func(meta *bolt.Bucket) error { return meta.Put([]byte(keyFormat), []byte("99")) }))
	r.Close()
	if _, err := Open(r.options); err == nil || !strings.Contains(err.Error(), "use a newer version") {
		t.Errorf("got %v", err)
	}
}

// Each format version leaves a file in testdata, which is never written again.
// With DRUPE_WRITE_FIXTURE=1 this test first writes the one for the current version.
func TestEveryFormatVersionOpensWhole(t *testing.T) {
	if os.Getenv("DRUPE_WRITE_FIXTURE") != "" {
		at := time.Unix(1_790_000_000, 0)
		server := relay.Start(t, nil, follows(root, at, alice), relay.Mutes(root, at, dave), follows(alice, at, bob), relay.Servers(bob, at, "https://b.example"))
		r := crawl(t, Options{}, server).awaitCrawl()
		r.hasServers(bob, "https://b.example")
		r.Close()
		must(t, os.CopyFS(fmt.Sprint("testdata/format-", eventsFormat), os.DirFS(filepath.Dir(r.options.Path))))
	}
	fixtures, _ := filepath.Glob("testdata/format-*")
	if !slices.Contains(fixtures, filepath.Join("testdata", "format-"+eventsFormat)) {
		t.Fatal("the current format has no fixture")
	}
	for _, fixture := range fixtures {
		dir := t.TempDir()
		must(t, os.CopyFS(dir, os.DirFS(fixture)))
		r := crawl(t, Options{Path: filepath.Join(dir, "events.db")})
		r.expect(FollowedByFollows, bob).expect(Muted, dave).expect(TooFewFollowers, stranger).hasServers(bob, "https://b.example")
	}
}
