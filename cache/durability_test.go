//go:build unix

package cache

import (
	"errors"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/drupe-cache/drupe/cache/internal/disk"
	"github.com/drupe-cache/drupe/internal/test/testkit"
)

func TestBytesAreSyncedBeforeTheirNameAndTheNameBeforeTheIndex(t *testing.T) {
	r, watch := watchSyncs(t, Options{})
	data := blobData("durable", 10)
	path := filepath.Join(r.options.Path, testkit.ShardPath(data, ".bin"))
	var synced []string
	watch(func(isTemp bool, name string) error {
		_, err := os.Stat(path)
		if usage, _ := r.Usage(); isTemp != (err != nil) || usage.Files != 0 {
			t.Errorf("at the sync of %s the file gave %v, and the index had %+v", name, err, usage)
		}
		synced = append(synced, name)
		return nil
	})
	r.put(data, by(alice))
	shard := filepath.Dir(path)
	if len(synced) != 4 || !slices.Equal(slices.Sorted(slices.Values(synced[1:])), []string{r.options.Path, filepath.Dir(shard), shard}) {
		t.Errorf("synced %q, want the file and then each new name's folder", synced)
	}

	synced = nil
	watch(func(_ bool, name string) error {
		synced = append(synced, name)
		return nil
	})
	must(t, r.Remove(hashOf(data)))
	if !slices.Equal(synced, []string{shard}) {
		t.Errorf("a delete synced %q", synced)
	}
}

func TestFailedWriteAcknowledgesChangesAndEvictsNothing(t *testing.T) {
	for _, failsOnTemp := range []bool{true, false} {
		r, watch := watchSyncs(t, Options{MaxBytes: 30})
		held := numbered(3, 10)
		for _, data := range held {
			r.put(data, r.expiring(alice, time.Minute))
		}
		before := testkit.Files(t, r.options.Path)
		watch(func(isTemp bool, _ string) error {
			if isTemp == failsOnTemp {
				return syscall.ENOSPC
			}
			return nil
		})
		for _, data := range [][]byte{blobData("wide", 30), held[0]} {
			if _, _, err := r.tryPut(data, "", by(bob)); !errors.Is(err, ErrNoSpace) {
				t.Fatalf("got %v", err)
			}
		}
		watch(nil)
		r.restart()
		r.expect(held...)
		if after := testkit.Files(t, r.options.Path); !maps.Equal(after, before) {
			t.Errorf("the folder went from %v to %v", before, after)
		}
	}
}

// The system reports a lost page to one fsync only, and the next succeeds.
func TestFailureOfAnEarlySyncIsNotForgotten(t *testing.T) {
	for _, strides := range []int{1, 3} {
		r, watch := watchSyncs(t, Options{})
		var failed bool
		watch(func(bool, string) error {
			if failed {
				return nil
			}
			failed = true
			return syscall.EIO
		})
		w, err := r.Create()
		must(t, err)
		stride := make([]byte, disk.BackgroundSyncStride)
		for range strides {
			_, _ = w.Write(stride)
			testkit.Eventually(t, "the sync is over", func() bool { return !w.syncs.Running() })
		}
		_, _, err = w.Commit(w.Sum(), "", nil)
		wantErr(t, err, syscall.EIO)
		must(t, w.Close())
		r.expect()
	}
}
