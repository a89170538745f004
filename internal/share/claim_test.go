package share

import (
	"context"
	"errors"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/drupe-cache/drupe/cache"
	"github.com/drupe-cache/drupe/internal/s3"
	"github.com/drupe-cache/drupe/internal/shareformat"
)

// race counts the outcomes of claims that are made at once, through several nodes.
func race(nodes []*node, l link, count int, reader func() ReaderCredentials) (won, dead int32) {
	var wins, ended atomic.Int32
	var all sync.WaitGroup
	for i := range count {
		all.Go(func() {
			switch err := nodes[i%len(nodes)].claim(l, reader()); {
			case err == nil:
				wins.Add(1)
			case errors.Is(err, ErrDead):
				ended.Add(1)
			case !errors.Is(err, ErrWrongPassphrase):
				nodes[0].t.Error(err)
			}
		})
	}
	all.Wait()
	return wins.Load(), ended.Load()
}

func TestOfManyAtOnceExactlyTheAllowedWinOrGuess(t *testing.T) {
	inBoth(t, func(t *testing.T, s *site) {
		n := s.start()
		nodes := []*node{n, n.beside(), n.beside()}
		for _, downloads := range []int{1, 1, 7} {
			l := n.share(downloads)
			if won, dead := race(nodes, l, 50, l.reader); int(won) != downloads || won+dead != 50 {
				t.Errorf("%d won and %d lost, with %d downloads", won, dead, downloads)
			}
			n.is(l, shareformat.Used, downloads)
		}
		l := n.share(1)
		race(nodes, l, 50, l.guesser)
		if status := n.is(l, shareformat.Locked, 0); status.TriesLeft != 0 {
			t.Errorf("%d tries are left", status.TriesLeft)
		}
	})
}

func TestOnlyTheKeySpendsTriesAndTenLock(t *testing.T) {
	inBoth(t, func(t *testing.T, s *site) {
		n := s.start()
		l := n.share(2)
		for range 20 {
			wantErr(t, n.claim(l, ReaderCredentials{Proof: l.Proof}), ErrWrongKey)
		}
		guess := l.guesser()
		for range maxWrongTries - 1 {
			wantErr(t, n.claim(l, guess), ErrWrongPassphrase)
		}
		wantErr(t, n.fetch(l, guess, 0), ErrNoClaim)
		winner := n.wins(l)
		n.stop()
		n = s.start()
		wantErr(t, n.claim(l, guess), deadError(shareformat.Locked))
		wantErr(t, n.claim(l, l.reader()), deadError(shareformat.Locked))
		must(t, n.fetch(l, winner, 0))
		must(t, n.Finish(t.Context(), l.ID, winner.Ticket))
		s.holds(contentFolder, 0)
	})
}

func TestTheWinnerAloneResumesUntilItHasStayedAway(t *testing.T) {
	inBoth(t, func(t *testing.T, s *site) {
		n := s.start()
		l, other := n.share(1), n.beside()
		winner := n.wins(l)
		must(t, other.claim(l, winner))
		wantErr(t, other.fetch(l, l.reader(), 0), ErrNoClaim)
		wantErr(t, other.Finish(t.Context(), l.ID, l.Access), ErrNoClaim)

		other.after(shareformat.ResumeWindow)
		must(t, other.fetch(l, winner, 200))

		// However often it is fetched, so small a share is not held for long.
		n.after(baseLeaseLimit - shareformat.ResumeWindow - time.Second)
		must(t, n.fetch(l, winner, 0))
		n.clock.Advance(time.Second)
		wantErr(t, n.fetch(l, winner, 0), errLeaseExpired)
		wantErr(t, n.claim(l, winner), errLeaseExpired)
		n.after(0)
		s.holds(contentFolder, 0)
		n.counts(0)
		n.is(l, shareformat.Used, 1)
	})
}

func TestASlowDownloadOutlastsTheWindowAndTheLink(t *testing.T) {
	inBoth(t, func(t *testing.T, s *site) {
		n, l := s.start(), newLink(2)
		l.Lifetime = time.Minute
		must(t, n.create(l, make([]byte, 10*60*slowestRate)))
		winner := n.wins(l)
		n.clock.Advance(renewalInterval - time.Second)
		body, err := n.beside().openFrom(l, winner, 0)
		must(t, err)
		defer body.Close()
		for _, wait := range []time.Duration{renewalInterval - time.Second, shareformat.ResumeWindow, shareformat.ResumeWindow} {
			n.after(wait)
			_, err = io.ReadFull(body, make([]byte, 10))
			must(t, err)
		}
		n.after(shareformat.ResumeWindow + 2*renewalInterval)
		wantErr(t, n.fetch(l, winner, 0), errLeaseExpired)
		s.holds(contentFolder, 0)
	})
}

func TestThoseWhoAreRefusedDoNotWaitForTheLock(t *testing.T) {
	n := inFolder(t).start()
	l := n.share(1)
	unlock, err := n.locks.lock(t.Context(), l.ID)
	must(t, err)
	wantErr(t, n.claim(l, ReaderCredentials{}), ErrWrongKey)
	wantErr(t, n.fetch(l, l.reader(), 0), ErrNoClaim)
	wantErr(t, n.Finish(t.Context(), l.ID, l.Access), ErrNoClaim)
	_, err = n.Revoke(t.Context(), l.ID, ManagerCredentials{})
	wantErr(t, err, ErrNotMaker)
	n.wins(n.share(1))
	if unlock(); len(n.locks.inUse) != 0 {
		t.Errorf("%d locks are left", len(n.locks.inUse))
	}
}

// fullBackend takes a record only once a content has been removed.
type fullBackend struct {
	backend
	hasRoom bool
}

func (f *fullBackend) swap(ctx context.Context, id shareformat.ID, text []byte, version string) error {
	if !f.hasRoom {
		return cache.ErrNoSpace
	}
	f.hasRoom = false
	return f.backend.swap(ctx, id, text, version)
}

func (f *fullBackend) removeContent(ctx context.Context, name string) error {
	f.hasRoom = true
	return f.backend.removeContent(ctx, name)
}

func TestAFullDiskGrantsNothingAndStillLetsSharesEnd(t *testing.T) {
	n := inFolder(t).start()
	won, revoked := n.share(1), n.share(1)
	winner := n.wins(won)
	n.backend = &fullBackend{backend: n.backend}
	wantErr(t, n.claim(revoked, revoked.reader()), cache.ErrNoSpace)
	n.clock.Advance(time.Minute)
	must(t, n.fetch(won, winner, 0))
	_, err := n.Revoke(t.Context(), revoked.ID, revoked.maker)
	must(t, err)
	n.after(time.Hour)
	n.holds(contentFolder, 0)
	n.is(revoked, shareformat.Revoked, 0)
}

func TestRevokingIsForTheMakerAndCutsDownloads(t *testing.T) {
	inBoth(t, func(t *testing.T, s *site) {
		n := s.start()
		revoke := func(l link, m ManagerCredentials) error {
			_, err := n.Revoke(t.Context(), l.ID, m)
			return err
		}
		l, unowned := n.share(1), newLink(1)
		unowned.Maker.Owner = cache.Owner{}
		must(t, n.create(unowned, content))
		wantErr(t, revoke(l, ManagerCredentials{Receipt: l.Access, Signer: cache.Owner{1}}), ErrNotMaker)
		wantErr(t, revoke(unowned, ManagerCredentials{}), ErrNotMaker)
		must(t, revoke(unowned, ManagerCredentials{IsAdmin: true}))

		body, err := n.openFrom(l, n.wins(l), 0)
		must(t, err)
		defer body.Close()
		must(t, revoke(l, ManagerCredentials{Signer: alice}))
		must(t, revoke(l, l.maker))
		_, err = body.Read(make([]byte, 1))
		wantErr(t, err, ErrDead)
		wantErr(t, n.beside().claim(l, l.reader()), deadError(shareformat.Revoked))
		n.is(l, shareformat.Revoked, 1)

		read := n.share(1)
		must(t, n.Finish(t.Context(), read.ID, n.wins(read).Ticket))
		wantErr(t, revoke(read, read.maker), deadError(shareformat.Used))
		s.holds(contentFolder, 0)
		n.counts(0)
	})
}

func TestAWriteWhoseAnswerIsLostCountsOnce(t *testing.T) {
	s := inBucket(t)
	n := s.start()
	var writes atomic.Int32
	s.tap.Set(func(w http.ResponseWriter, r *http.Request, server http.Handler) {
		if r.Method == http.MethodPut && strings.Contains(r.URL.Path, recordFolder) && writes.Add(1)%2 == 1 {
			server.ServeHTTP(httptest.NewRecorder(), r)
			w.WriteHeader(http.StatusBadGateway)
		} else {
			server.ServeHTTP(w, r)
		}
	})
	l := n.share(2)
	wantErr(t, n.claim(l, l.guesser()), ErrWrongPassphrase)
	must(t, n.fetch(l, n.wins(l), 0))
	if status := n.is(l, shareformat.Open, 1); status.TriesLeft != maxWrongTries-1 || writes.Load() != 6 {
		t.Errorf("got %+v after %d writes", status, writes.Load())
	}
}

func TestAGuessThatCannotBeCountedIsNotToldRightOrWrong(t *testing.T) {
	s := inBucket(t)
	n := s.start()
	l := n.share(1)
	s.tap.Set(func(w http.ResponseWriter, r *http.Request, server http.Handler) {
		if r.Method == http.MethodPut {
			w.WriteHeader(http.StatusForbidden)
		} else {
			server.ServeHTTP(w, r)
		}
	})
	wantErr(t, n.claim(l, l.guesser()), s3.ErrUnavailable)
	wantErr(t, n.claim(l, l.reader()), s3.ErrUnavailable)
	n.is(l, shareformat.Open, 0)
}

func TestAStoreWithoutConditionalWritesIsRefused(t *testing.T) {
	s := inBucket(t)
	for _, condition := range []string{"If-Match", "If-None-Match"} {
		for _, status := range []int{http.StatusOK, http.StatusNotImplemented} {
			s.tap.Set(func(w http.ResponseWriter, r *http.Request, server http.Handler) {
				if r.Header.Get(condition) != "" {
					w.WriteHeader(status)
				} else {
					server.ServeHTTP(w, r)
				}
			})
			_, err := s.open(Options{})
			wantErr(t, err, s3.ErrNoConditions)
		}
	}
	s.tap.Set(func(w http.ResponseWriter, r *http.Request, server http.Handler) {
		if r.Header.Get("If-Match") != "" {
			w.WriteHeader(http.StatusPreconditionFailed)
		} else {
			server.ServeHTTP(w, r)
		}
	})
	_, err := s.open(Options{})
	wantErr(t, err, s3.ErrNoConditions)
	_, err = s.open(Options{Disabled: true})
	must(t, err)
	s.holds(sharesFolder, 0)
}
