package share

import (
	"context"
	"crypto/sha256"
	"fmt"
	"io"
	"sync"
	"testing"

	"github.com/drupe-cache/drupe/cache"
	"github.com/drupe-cache/drupe/internal/test/testkit"
)

func blobNamed(name string) []byte { return testkit.Bytes(name, len(content)) }

func (n *node) put(data []byte, claim *cache.Claim) error {
	_, _, err := n.written(data).Commit(sha256.Sum256(data), "", claim)
	return err
}

func (n *node) hasBlobs(want int64) {
	n.t.Helper()
	usage, err := n.blobs.Usage()
	if bucket := n.blobs.BucketStats(); bucket != nil {
		usage = bucket.Usage
	}
	if must(n.t, err); usage.Files != want {
		n.t.Fatalf("there are %d blobs, want %d", usage.Files, want)
	}
}

func TestSharesPushOutBlobsAndAreNeverPushedOut(t *testing.T) {
	test := func(t *testing.T, s *site) {
		n := s.start()
		for i := range 3 {
			must(t, n.put(blobNamed(fmt.Sprint(i)), &cache.Claim{}))
		}
		first := n.share(1)
		n.hasBlobs(2)
		must(t, n.put(blobNamed("more"), &cache.Claim{}))
		n.hasBlobs(2)
		n.share(1)
		n.share(1)
		n.hasBlobs(0)

		n.stop()
		n = s.start()
		n.counts(3)
		wantErr(t, n.Admit(t.Context(), newLink(1).Terms, 1000), cache.ErrNoSpace)
		wantErr(t, n.create(newLink(1), content), cache.ErrNoSpace)
		wantErr(t, n.put(blobNamed("late"), &cache.Claim{}), cache.ErrNoSpace)
		must(t, n.blobs.Admit(0)) // as a report asks
		must(t, n.Finish(t.Context(), first.ID, n.wins(first).Ticket))
		must(t, n.put(blobNamed("late"), &cache.Claim{}))
		n.hasBlobs(1)
		s.holds(contentFolder, 2)
	}
	inBoth(t, func(t *testing.T, s *site) {
		s.limits.MaxBytes = 3500
		test(t, s)
	})
	t.Run("files", func(t *testing.T) {
		s := inFolder(t)
		s.limits.MaxFiles = 3
		test(t, s)
	})
}

func TestACachedCopyDoesNotPushOutAProtectedUploadBesideAShare(t *testing.T) {
	s := inFolder(t)
	s.limits = cache.Options{MaxBytes: 2500, ProtectUploads: true}
	n := s.start()
	must(t, n.put(blobNamed("upload"), &cache.Claim{}))
	n.share(1)
	wantErr(t, n.put(blobNamed("copy"), nil), cache.ErrNoSpace)
}

func TestSharesAndBlobsHaveOneQuota(t *testing.T) {
	inBoth(t, func(t *testing.T, s *site) {
		n := s.start()
		other, quota := n.beside(), cache.Claim{Owner: alice, Quota: 3500}
		must(t, n.put(blobNamed("first"), &quota))
		var all sync.WaitGroup
		for range 8 {
			l := newLink(1)
			l.Maker = quota
			all.Go(func() { _ = n.create(l, content) })
		}
		all.Wait()
		n.counts(2)
		wantErr(t, n.put(blobNamed("second"), &quota), cache.ErrQuota)
		wantErr(t, other.Admit(t.Context(), Terms{Maker: quota}, 2000), cache.ErrQuota)
		must(t, other.Admit(t.Context(), Terms{Maker: cache.Claim{Owner: cache.Owner{1}, Quota: 3500}}, 2000))
		n.after(newLink(1).Lifetime)
		must(t, other.Admit(t.Context(), Terms{Maker: quota}, 2000))
	})
}

func TestNodesGoByEachOthersSharesForTheBucketsLimit(t *testing.T) {
	s := inBucket(t)
	s.limits.MaxBytes = 3500
	n := s.start()
	other := n.beside()
	must(t, n.put(blobNamed("first"), &cache.Claim{}))
	one, two := n.share(1), n.share(1)
	wantErr(t, other.create(newLink(1), make([]byte, 2000)), cache.ErrNoSpace)
	other.counts(2)
	for _, l := range []link{one, two} {
		must(t, n.Finish(t.Context(), l.ID, n.wins(l).Ticket))
	}
	must(t, other.put(blobNamed("second"), &cache.Claim{}))
	other.hasBlobs(2)
}

// failingBackend does something in the place of storing a content.
type failingBackend struct {
	backend
	meanwhile func()
}

func (f failingBackend) putContent(context.Context, string, *cache.Writer) error {
	f.meanwhile()
	return io.ErrShortWrite
}

func TestAShareThatFailsCostsNoBlob(t *testing.T) {
	inBoth(t, func(t *testing.T, s *site) {
		s.limits.MaxBytes = 3500
		n := s.start()
		must(t, n.put(blobNamed("first"), &cache.Claim{}))
		n.backend = failingBackend{n.backend, func() { must(t, n.put(blobNamed("second"), &cache.Claim{})) }}
		wantErr(t, n.create(newLink(1), make([]byte, 2000)), io.ErrShortWrite)
		n.hasBlobs(2)
		must(t, n.blobs.Admit(3500))
	})
}

func TestAnIDIsTakenOnce(t *testing.T) {
	inBoth(t, func(t *testing.T, s *site) {
		n := s.start()
		l := n.share(1)
		wantErr(t, n.Admit(t.Context(), l.Terms, 0), ErrExists)
		wantErr(t, n.beside().create(l, blobNamed("other")), ErrExists)
		must(t, n.fetch(l, n.wins(l), 0))
		s.holds(contentFolder, 1)
		n.counts(1)
	})
}
