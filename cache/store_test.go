package cache

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"math"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/drupe-cache/drupe/cache/internal/disk"
	"github.com/drupe-cache/drupe/internal/test/testkit"
)

func TestFileIsNamedAndDatedForItsBlob(t *testing.T) {
	r := newRig(t, Options{})
	photo := testkit.Sample("photo.jpg")
	info := r.put(photo, r.expiring(alice, time.Hour))
	stat, err := os.Stat(filepath.Join(r.options.Path, testkit.ShardPath(photo, fmt.Sprintf("_%d.jpg", info.Expires.Unix()))))
	must(t, err)
	if !stat.ModTime().Equal(info.Stored) || info.Type != "image/jpeg" {
		t.Errorf("the file is from %v; got %+v", stat.ModTime(), info)
	}
	r.put(nil, by(alice))
	r.restart()
	r.expect(photo, nil)
}

func TestWrongOrAbandonedBytesLeaveNothing(t *testing.T) {
	r := newRig(t, Options{})
	w, err := r.Create()
	must(t, err)
	_, err = w.Write([]byte("one thing"))
	must(t, err)
	_, _, err = w.Commit(hashOf([]byte("another")), "", by(alice))
	wantErr(t, err, ErrMismatch)
	must(t, w.Close())
	r.expect()

	r.restart(func() {
		testkit.WriteFile(t, r.options.Path, disk.TempDir+"/left-by-a-crash", blobData("x", 9), time.Now())
	})
	r.expect()
}

func TestSecondOpenIsRefusedAndHarmless(t *testing.T) {
	r := newRig(t, Options{})
	w, err := r.Create()
	must(t, err)
	if _, err := Open(r.options); err == nil || !strings.Contains(err.Error(), "in use by another Drupe") {
		t.Fatalf("got %v", err)
	}
	_, _, err = w.Commit(w.Sum(), "", by(alice))
	must(t, errors.Join(err, w.Close()))
	r.expect(nil)
}

func TestLowDiskRefusesWritesAndServesReads(t *testing.T) {
	r := newRig(t, Options{})
	held := blobData("held", 10)
	r.put(held, by(alice))
	r.restart(func() { r.options.MinFreeBytes = math.MaxInt64 / 2 })
	wantErr(t, r.Admit(1), ErrNoSpace)
	_, _, err := r.tryPut(blobData("more", 10), "", by(alice))
	wantErr(t, err, ErrNoSpace)
	r.expect(held)
}

func TestReaderKeepsItsBytesThroughEvictionAndReupload(t *testing.T) {
	r := newRig(t, Options{MaxFiles: 1})
	first := blobData("first", 100_000)
	r.put(first, by(alice))
	reader, err := r.Get(hashOf(first))
	must(t, err)

	r.put(blobData("second", 10), by(alice))
	r.mustLack(first)
	r.put(first, by(bob))
	if got, err := io.ReadAll(reader.File); err != nil || !bytes.Equal(got, first) {
		t.Fatalf("read %d bytes: %v", len(got), err)
	}
	must(t, reader.File.Close())
	r.expect(first)
}

func TestHeldBlobStaysReadableWhileItsFileIsRenamed(t *testing.T) {
	r := newRig(t, Options{})
	data := blobData("renamed", 100)
	r.put(data, r.expiring(alice, time.Hour))
	done := make(chan struct{})
	var readers sync.WaitGroup
	for range 3 {
		readers.Go(func() {
			for {
				select {
				case <-done:
					return
				default:
				}
				b, err := r.Get(hashOf(data))
				if err != nil {
					t.Error(err)
					return
				}
				_ = b.File.Close()
			}
		})
	}
	for i := range 60 {
		r.put(data, r.expiring(alice, time.Hour+time.Duration(i)*time.Second))
	}
	close(done)
	readers.Wait()
	r.expect(data)
}

func TestConcurrentChangesKeepLimitsAndTotals(t *testing.T) {
	r := newRig(t, Options{MaxFiles: 5, MaxBytes: 900})
	var workers sync.WaitGroup
	for worker := range 8 {
		workers.Go(func() {
			owner := Owner{byte(worker + 1)}
			for i := range 40 {
				data := blobData(fmt.Sprint((i+worker)%9), 100+(i+worker)%9*20)
				if _, _, err := r.tryPut(data, "", by(owner)); err != nil {
					t.Error(err)
				}
				if usage, err := r.Usage(); err != nil || !r.limits.disk.Allows(usage) {
					t.Errorf("after a write the store holds %+v: %v", usage, err)
				}
				if i%3 == 0 {
					if err := r.Release(hashOf(data), owner); err != nil && !errors.Is(err, ErrNotFound) && !errors.Is(err, ErrNotOwner) {
						t.Error(err)
					}
				}
			}
		})
	}
	workers.Wait()
	r.expectConsistent()
}
