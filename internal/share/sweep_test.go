package share

import (
	"bytes"
	"io"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/drupe-cache/drupe/internal/shareformat"
	"github.com/drupe-cache/drupe/internal/test/testkit"
)

func TestAnExpiredShareLeavesAndSaysSoForAMonth(t *testing.T) {
	inBoth(t, func(t *testing.T, s *site) {
		n := s.start()
		other, l, lasting := n.beside(), n.share(1), newLink(1)
		lasting.Lifetime = 2 * deadRecordRetention
		must(t, n.create(lasting, content))
		other.after(time.Hour - time.Second)
		other.counts(2)
		s.clock.Advance(time.Second)
		wantErr(t, n.claim(l, l.reader()), deadError(shareformat.Expired))
		other.after(0)
		s.holds(contentFolder, 1)
		s.clock.Advance(-time.Minute) // as on a node whose clock is behind
		wantErr(t, n.claim(l, l.reader()), deadError(shareformat.Expired))

		n.after(deadRecordRetention - 2*time.Hour)
		n.sweepsFully()
		n.counts(1)
		n.is(l, shareformat.Expired, 0)
		s.clock.Advance(3 * time.Hour)
		n.sweepsFully()
		wantErr(t, n.claim(l, l.reader()), ErrUnknown)
		n.is(lasting, shareformat.Open, 0)
	})
}

func TestAShareLeavesWhenItIsDueAndNotAtTheNextSweep(t *testing.T) {
	n := inFolder(t).start()
	sweeper, err := Open(t.Context(), n.blobs, Options{SweepInterval: time.Hour})
	must(t, err)
	defer sweeper.Close()
	n.Store = sweeper
	l := newLink(1)
	l.Lifetime = time.Second
	must(t, n.create(l, content))
	testkit.Eventually(t, "its room is free", func() bool { return n.blobs.Stats().Rooms.Files == 0 })
	n.holds(contentFolder, 0)
}

func TestStrangersFillOnlyBoundedTables(t *testing.T) {
	s := inFolder(t)
	n, err := s.open(Options{maxShares: 2})
	must(t, err)
	n.share(1)
	n.share(1)
	l := newLink(1)
	wantErr(t, n.create(l, content), ErrTooMany)
	l.Listed = true
	must(t, n.create(l, content))
	n.after(time.Hour)
	n.sweepsFully()
	s.holds(recordFolder, 2)
}

func TestWhatADeadNodeLeftIsCleared(t *testing.T) {
	inBoth(t, func(t *testing.T, s *site) {
		n := s.start()
		burnt, kept := n.share(1), n.share(1)
		other := n.beside()
		n.wins(burnt)
		for _, id := range []shareformat.ID{kept.ID, {1}} {
			must(t, n.backend.putContent(t.Context(), newContentName(id), n.written(content)))
		}
		if n.stop(); s.tap == nil {
			other = s.start()
		}
		s.clock.Advance(10 * time.Minute)
		if other.sweepsFully(); s.tap != nil {
			s.holds(contentFolder, 3) // the leftovers may be another node's uploads
		}
		other.after(0)
		other.counts(1)
		must(t, other.fetch(kept, other.wins(kept), 0))
		other.after(orphanGracePeriod)
		s.holds(contentFolder, 0)
	})
}

func TestSharesStillExpireWithTheFeatureOff(t *testing.T) {
	inBoth(t, func(t *testing.T, s *site) {
		n := s.start()
		n.share(1)
		n.stop()
		s.clock.Advance(time.Hour)
		_, err := s.open(Options{Disabled: true})
		must(t, err)
		testkit.Eventually(t, "the content is gone", func() bool {
			left, _ := os.ReadDir(filepath.Join(s.dir, ".drupe", contentFolder))
			return len(left) == 0
		})
	})
}

func TestARecordThatCannotBeReadCostsNoContentAndNoOtherShare(t *testing.T) {
	s := inFolder(t)
	n := s.start()
	damaged, newer, sound := n.share(1), n.share(1), n.share(1)
	n.stop()
	testkit.WriteFile(t, s.dir, ".drupe/"+recordFolder+damaged.ID.String(), []byte(`{"format":1,`), time.Now())
	testkit.WriteFile(t, s.dir, ".drupe/"+recordFolder+newer.ID.String(), []byte(`{"format":2}`), time.Now())
	n = s.start()
	wantErr(t, n.claim(damaged, damaged.reader()), errUnreadable)
	wantErr(t, n.claim(newer, newer.reader()), errUnreadable)
	must(t, n.fetch(sound, n.wins(sound), 0))
	n.after(2 * deadRecordRetention)
	n.counts(2)
	n.sweepsFully()
	s.holds(contentFolder, 2)
	s.holds(recordFolder, 2)
}

// The fixture was written by drupe share. The first link has the passphrase "sesame", and has had one wrong try and one of its three downloads.
func TestFormat1Opens(t *testing.T) {
	s := inFolder(t)
	must(t, os.CopyFS(filepath.Join(s.dir, ".drupe", sharesFolder), os.DirFS("testdata/shares-1")))
	n := s.start()
	linkOf := func(id, key, passphrase string) (link, shareformat.DerivedKeys) {
		parsedID, _ := shareformat.ParseID(id)
		parsedKey, _ := shareformat.ParseKey(key)
		keys, err := parsedKey.Unlock(passphrase)
		must(t, err)
		return link{Terms{ID: parsedID, Access: parsedKey.Access(), Proof: keys.Proof}, ManagerCredentials{IsAdmin: true}}, keys
	}
	open, keys := linkOf("b460957a2fc0d7c3542a103e2d9f5ca7", "GHxxBjRqiSItcv0aouAz0Q", "sesame")
	body, err := n.openFrom(open, n.wins(open), 0)
	must(t, err)
	defer body.Close()
	label, plain, err := keys.Open(body)
	must(t, err)
	text, err := io.ReadAll(plain)
	if status := n.is(open, shareformat.Open, 2); err != nil || !bytes.Equal(text, []byte("plums\n")) || label.Name != "note.txt" || status.TriesLeft != 9 || !status.Passphrase {
		t.Errorf("got %+v, %+v, %q, %v", status, label, text, err)
	}
	used, _ := linkOf("fe62a1913b02544af019d2d1fc680169", "9dzWjen1mM0jr-Lut_PiCg", "")
	wantErr(t, n.claim(used, used.reader()), deadError(shareformat.Used))
	revoked, _ := linkOf("47c98845ae2dd667ddace8beeebcd875", "ynibQZde7iKZUU5SRrlHqQ", "")
	wantErr(t, n.claim(revoked, revoked.reader()), deadError(shareformat.Revoked))
}
