package cache

import (
	"errors"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/drupe-cache/drupe/cache/internal/blob"
	"github.com/drupe-cache/drupe/cache/internal/chunks"
)

func TestFinishingRenamesTheFileAndARetryGetsTheSameAnswer(t *testing.T) {
	r := newRig(t, Options{})
	data := blobData("renamed", 100)
	first := chunkOf(data, alice)
	first.Type, first.Claim = "application/x-exact", *r.expiring(alice, 2*time.Hour)
	_, err := r.trySend(first, 0, data[:50])
	must(t, err)
	part, err := os.Stat(r.partFiles()[0])
	must(t, err)
	r.restart()
	done := r.send(alice, data, 50, 100)
	if !done.Created || done.Blob.Type != first.Type || !done.Blob.Expires.Equal(first.Claim.Expires) {
		t.Errorf("got %+v", done.Blob)
	}
	stored, err := r.Get(hashOf(data))
	must(t, err)
	defer stored.File.Close()
	if stat, _ := stored.File.Stat(); !os.SameFile(stat, part) {
		t.Error("the blob is a copy")
	}

	r.restart()
	r.clock.Advance(time.Minute)
	if again := r.send(alice, data, 50, 100); again.Claimed || *again.Blob != *done.Blob {
		t.Errorf("the retry got %+v", again.Blob)
	}
	if other := r.send(alice, data, 0, 50).Blob; !other.Stored.After(done.Blob.Stored) || !other.Expires.Equal(done.Blob.Expires) {
		t.Errorf("another chunk got %+v", other)
	}
	r.clock.Advance(chunks.FinalizedRetention)
	if r.send(alice, data, 0, 50).Blob != nil || !r.send(alice, data, 50, 100).Blob.Expires.IsZero() {
		t.Error("uploading again later is not an upload of its own")
	}
	r.expectNothingUnfinished()
}

func TestRetryKeepsAnAnonymousUploadsOwnExpiry(t *testing.T) {
	r := newRig(t, Options{})
	data := blobData("anonymous", 10)
	r.put(data, r.expiring(Owner{}, time.Minute))
	c, end := chunkOf(data, alice), r.clock.Now().Add(time.Hour)
	c.Claim = Claim{Expires: end}
	_, err := r.trySend(c, 0, data[:5])
	must(t, err)
	for c.Claim = (Claim{}); r.clock.Now().Before(end.Add(-58 * time.Minute)); r.clock.Advance(time.Minute) {
		if receipt, err := r.trySend(c, 5, data[5:]); err != nil || !receipt.Blob.Ends.Equal(end) {
			t.Errorf("got %+v, %v", receipt.Blob, err)
		}
	}
}

func TestExpiryThatPassesMeanwhileIsRefused(t *testing.T) {
	r := newRig(t, Options{})
	data := blobData("late", 10)
	c := chunkOf(data, alice)
	c.Claim = *r.expiring(alice, time.Minute)
	_, err := r.trySend(c, 0, data[:5])
	must(t, err)
	r.clock.Advance(time.Minute)
	_, err = r.trySend(chunkOf(data, alice), 5, data[5:])
	wantErr(t, err, ErrChunkMisfit)
	c.Claim = *r.expiring(alice, time.Minute)
	_, err = r.trySend(c, 5, data[5:])
	must(t, err)
	r.expect(data)
}

func TestRetryIsNotAcknowledgedOnceTheBlobHasGone(t *testing.T) {
	r := newRig(t, Options{})
	data := blobData("gone", 10)
	for _, whileOpen := range []bool{true, false} {
		r.send(alice, data, 0, 10)
		retry, err := r.OpenChunk(chunkOf(data, alice))
		must(t, err)
		_, err = retry.Write(data)
		must(t, errors.Join(err, r.Remove(hashOf(data))))
		if whileOpen {
			_, err = retry.Commit()
			wantErr(t, err, ErrUploadLost)
		}
		must(t, retry.Close())
	}
	r.send(alice, data, 0, 5)
	r.expectHeld(alice, data, Span{Start: 0, End: 5})
}

func TestRetryMakesTheClaimThatAFaultOrACrashCameBefore(t *testing.T) {
	for _, crash := range []bool{true, false} {
		var failing atomic.Bool
		data := blobData("held by another", 10)
		r := newRig(t, Options{fsync: func(f *os.File) error {
			if failing.Load() && strings.HasSuffix(filepath.ToSlash(f.Name()), blob.ShardDir(hashOf(data)[0])) {
				return errors.New("the disk failed")
			}
			return nil
		}})
		r.put(data, by(bob))
		r.send(alice, data, 0, 5)
		failing.Store(true)
		if _, err := r.trySend(chunkOf(data, alice), 5, data[5:]); err == nil && runtime.GOOS != "windows" {
			t.Fatal("the fault was not met")
		}
		if failing.Store(false); crash {
			r.restart()
		}
		if r.send(alice, data, 5, 10).Blob == nil || len(r.listed(Query{Owner: &alice})) != 1 {
			t.Error("the retry did not make the claim")
		}
	}
}

func TestRefusedFinishCanBeTriedAgain(t *testing.T) {
	r := newRig(t, Options{})
	data, other := blobData("over quota", 100), blobData("other", 50)
	c := chunkOf(data, alice)
	c.Claim.Quota = 120
	r.send(alice, data, 0, 60)
	r.put(other, by(alice))
	_, err := r.trySend(c, 60, data[60:])
	wantErr(t, err, ErrQuota)
	r.expectHeld(alice, data, Span{Start: 0, End: 60})
	must(t, r.Remove(hashOf(other)))
	_, err = r.trySend(c, 60, data[60:])
	must(t, err)
	r.expect(data)
}
