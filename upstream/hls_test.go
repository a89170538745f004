package upstream

import (
	"bytes"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/drupe-cache/drupe/cache"
	"github.com/drupe-cache/drupe/internal/test/origin"
	"github.com/drupe-cache/drupe/internal/test/testkit"
	"github.com/drupe-cache/drupe/upstream/internal/playlist"
)

func segments(count, size int) (files [][]byte) {
	for i := range count {
		files = append(files, testkit.Bytes(fmt.Sprint("segment ", i), size))
	}
	return files
}

func playlistOf(files ...[]byte) []byte {
	text := []byte("#EXTM3U\n")
	for _, data := range files {
		text = fmt.Appendf(text, "#EXTINF:2,\n%s.ts\n", testkit.Hex(data))
	}
	return text
}

func TestPlaylistBringsItsFilesUnderTheSameClaim(t *testing.T) {
	parts, header := segments(3, 1000), testkit.Sample("video.mp4")
	variant := fmt.Appendf(playlistOf(parts...), "#EXT-X-MAP:URI=\"%s.mp4\"\n", testkit.Hex(header))
	master := append([]byte("\ufeff"), playlistOf(variant)...)
	all := slices.Concat(parts, [][]byte{header, variant, master})
	server := origin.Start(t, origin.Hold(all...))
	r := start(t, setup{})
	r.gets(parts[0], server) // a cached copy, which needs only the claim

	m := r.mirrorOf(master, server, alice)
	m.Claim.Expires = r.clock.Now().Add(time.Hour)
	r.copies(m)
	r.keeps(all...)
	owned := r.ownedBy(alice)
	if len(owned) != len(all) || slices.ContainsFunc(owned, func(i cache.Info) bool { return !i.Expires.Equal(m.Claim.Expires) }) {
		t.Errorf("the uploader has %+v", owned)
	}
	if r.copies(r.mirrorOf(master, server, bob)); len(r.ownedBy(bob)) != len(all) || len(server.Asked()) != len(all) {
		t.Errorf("a second uploader has %d files, after %d requests", len(r.ownedBy(bob)), len(server.Asked()))
	}
}

func TestPlaylistIsAnsweredBeforeItsFilesWhichComeAFewAtATime(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		parts, gate := segments(10, 100), make(chan struct{})
		list := playlistOf(parts...)
		r := start(t, setup{Options: Options{HLSConcurrency: 3}, pipes: true})
		server := r.serve(origin.InTurn(origin.Serve(list), origin.Wait(gate, origin.Hold(parts...))))
		r.copies(r.mirrorOf(list, server, alice))
		r.copies(r.mirrorOf(list, server, alice)) // which starts no second job

		// Once every goroutine is blocked, no other request can come before the gate opens.
		synctest.Wait()
		server.WasAsked(t, "GET", "GET", "GET", "GET")
		close(gate)
		r.keeps(append(parts, list)...)
	})
}

func TestBadFileOfAPlaylistCostsOnlyItself(t *testing.T) {
	parts := segments(3, 100)
	list := playlistOf(parts...)
	server := origin.Start(t, origin.InTurn(origin.Serve(list), origin.Lie(parts[0]), http.NotFound, origin.Hold(parts...)))
	r := start(t, setup{})
	r.copies(r.mirrorOf(list, server, alice))
	r.keeps(list, parts[2])
	r.copies(r.mirrorOf(list, server, alice))
	r.keeps(append(parts, list)...)
}

func TestPlaylistShortensNoClaimOnItsFiles(t *testing.T) {
	list := playlistOf(small)
	server := origin.Start(t, origin.Hold(list, small))
	r := start(t, setup{})
	r.copies(r.mirrorOf(small, server, alice))
	m := r.mirrorOf(list, server, alice)
	m.Claim.Expires = r.clock.Now().Add(time.Hour)
	r.copies(m)
	r.running.Wait()
	r.clock.Advance(2 * time.Hour)
	if owned := r.ownedBy(alice); len(owned) != 1 || owned[0].Hash != hashOf(small) {
		t.Errorf("the uploader has %+v", owned)
	}
}

func TestPlaylistWaitsForASourceThatLimitsItsRate(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		parts := segments(maxPlaylistFailures+5, 100)
		list := playlistOf(parts...)
		r := start(t, setup{pipes: true})
		server := r.serve(origin.InTurn(origin.Serve(list), origin.Status(503), origin.Status(429, "Retry-After", "60"), origin.Hold(parts...)))
		r.copies(r.mirrorOf(list, server, alice))
		awaitRequests(t, server, 3)
		// Retry-After goes by r.clock, which stands still. synctest's time moves only when every
		// goroutine is blocked, so this runs the job through all the back-offs that it may take.
		time.Sleep(r.timing.backOff << (maxOverloadRetries + 2))
		synctest.Wait()
		server.WasAsked(t, "GET", "GET", "GET")
		testkit.Eventually(t, "the source is asked again", func() bool {
			r.clock.Advance(time.Minute)
			return len(server.Asked()) > 3
		})
		r.keeps(append(parts, list)...)
	})
}

func TestPlaylistThatHasLeftTheStoreIsGivenUp(t *testing.T) {
	parts := segments(10, 100)
	list := playlistOf(parts...)
	r := start(t, setup{store: cache.Options{MaxFiles: 2}})
	r.copies(r.mirrorOf(list, origin.Start(t, origin.Hold(append(parts, list)...)), alice))
	r.keeps(parts[:2]...)
}

func TestPlaylistBounds(t *testing.T) {
	t.Run("bytes", func(t *testing.T) {
		parts := segments(5, 1000)
		list := playlistOf(parts...)
		r := start(t, setup{})
		m := r.mirrorOf(list, origin.Start(t, origin.Hold(append(parts, list)...)), alice)
		m.MaxBytes = 2500
		r.copies(m)
		r.keeps(list, parts[0], parts[1])
		for _, data := range parts {
			r.readsWhole(r.fetch(Request{Hash: hashOf(data), Hints: []string{m.URL.JoinPath("..").String()}}), data)
		}
		if r.copies(m); len(r.ownedBy(alice)) != 3 {
			t.Error("cached copies got past the bound")
		}
	})
	t.Run("depth", func(t *testing.T) {
		chain := [][]byte{small}
		for range maxPlaylistDepth + 2 {
			chain = slices.Insert(chain, 0, playlistOf(chain[0]))
		}
		r := start(t, setup{})
		r.copies(r.mirrorOf(chain[0], origin.Start(t, origin.Hold(chain...)), alice))
		r.keeps(chain[:maxPlaylistDepth+1]...)
	})
	t.Run("failures", func(t *testing.T) {
		list := playlistOf(segments(500, 10)...)
		server := origin.Start(t, origin.Hold(list))
		r := start(t, setup{})
		r.copies(r.mirrorOf(list, server, alice))
		if r.keeps(list); len(server.Asked()) != 1+maxPlaylistFailures {
			t.Errorf("the server got %d requests", len(server.Asked()))
		}
	})
	t.Run("files", func(t *testing.T) {
		job := &playlistJob{seen: map[cache.Hash]bool{{}: true}}
		for file := range playlist.Files(bytes.NewReader(playlistOf(segments(maxPlaylistFiles+5, 16)...)), nil) {
			job.enqueue(file)
		}
		if len(job.next) != maxPlaylistFiles || !job.tooLong {
			t.Errorf("%d files are queued", len(job.next))
		}
	})
	t.Run("playlists", func(t *testing.T) {
		list := playlistOf(small)
		server := origin.Start(t, origin.InTurn(origin.Serve(list), origin.Hang))
		r := start(t, setup{})
		// The last owner has no job, and finds the queue full.
		for owner := range maxPlaylists/maxPlaylistsPerOwner + 1 {
			for i := range maxPlaylistsPerOwner + 1 {
				m := r.mirrorOf(list, server, cache.Owner{1, byte(owner)})
				m.URL.RawQuery = fmt.Sprint(i)
				full := i == maxPlaylistsPerOwner || owner == maxPlaylists/maxPlaylistsPerOwner
				if _, _, err := r.Mirror(r.ctx(), m); errors.Is(err, ErrBusy) != full {
					t.Fatalf("job %d of owner %d got %v", i, owner, err)
				}
			}
		}
	})
}

func TestPlaylistsFilesPassTheGuard(t *testing.T) {
	private := origin.Start(t, origin.Hold(small))
	list := []byte("#EXTM3U\n" + private.URL + "/" + testkit.Hex(small))
	r := start(t, setup{Options: Options{AllowNets: noNets}, servers: handlers{origin.Hold(list)}})
	r.copies(Mirror{Hash: new(hashOf(list))})
	r.keeps(list)
	private.WasAsked(t)
}

func TestPlaylistKeepsToBlocksAndTheQuota(t *testing.T) {
	parts := segments(10, 1000)
	list := playlistOf(parts...)
	server := origin.Start(t, origin.Hold(append(parts, list)...))
	r := start(t, setup{Options: Options{HLSConcurrency: 1}})
	_, err := r.store.Block(hashOf(parts[0]), cache.Decision{}, false)
	must(t, err)
	m := r.mirrorOf(list, server, alice)
	m.Claim.Quota = int64(len(list)) + 2500
	r.copies(m)
	r.keeps(list, parts[1], parts[2])
	server.WasAsked(t, "GET", "GET", "GET", "GET")
}
