package cache

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/drupe-cache/drupe/cache/internal/blob"
	"github.com/drupe-cache/drupe/cache/internal/tiers"
	"github.com/drupe-cache/drupe/internal/test/testkit"
)

// warm returns a loan from the highest tier that a blob can reach.
func (r *rig) warm(data []byte) *Loan {
	r.t.Helper()
	r.mustHold(data)
	loan := r.tiers.Borrow(hashOf(data), r.clock.Now())
	if loan == nil {
		r.t.Fatalf("no tier has the blob")
	}
	return loan
}

func eachTier(t *testing.T, test func(t *testing.T, data []byte)) {
	for name, size := range map[string]int{"hot": tiers.MaxHotBlob, "open": tiers.MaxHotBlob + 1} {
		t.Run(name, func(t *testing.T) { test(t, blobData("tiered", size)) })
	}
}

func TestWhatRemovesABlobTakesItFromEveryTierAtOnce(t *testing.T) {
	for name, remove := range map[string]func(*rig, Hash){
		"delete":   func(r *rig, h Hash) { must(r.t, r.Release(h, alice)) },
		"expiry":   func(r *rig, _ Hash) { r.clock.Advance(time.Millisecond) },
		"eviction": func(r *rig, _ Hash) { r.put([]byte("newer"), nil) },
		"block": func(r *rig, h Hash) {
			_, err := r.Block(h, Decision{}, true)
			must(r.t, err)
		},
	} {
		t.Run(name, func(t *testing.T) {
			eachTier(t, func(t *testing.T, data []byte) {
				r := newRig(t, Options{MaxFiles: 1, HotBytes: 1 << 20})
				r.put(data, r.expiring(alice, time.Minute))
				r.clock.Advance(time.Minute - time.Millisecond)
				loan := r.warm(data)
				if (loan.File == nil) != (len(data) <= tiers.MaxHotBlob) {
					t.Fatal("the blob is in the wrong tier")
				}
				remove(r, hashOf(data))
				_, err := r.Borrow(hashOf(data))
				wantErr(t, err, ErrNotFound)

				r.cleanUp()
				if !bytes.Equal(contentsOf(t, loan), data) || r.tiers.Borrow(hashOf(data), loan.Stored) != nil {
					t.Error("a reader lost its bytes, or a tier still has them")
				}
				if loan.Return(); loan.File != nil && !errors.Is(loan.File.Close(), os.ErrClosed) {
					t.Error("the last reader left the file open")
				}
			})
		})
	}
}

// awaitFileClockTick returns once a change to a file gets a later time than any change before
// the call. The clock that dates files moves in ticks of some milliseconds.
func awaitFileClockTick(t *testing.T) {
	probe := filepath.Join(t.TempDir(), "probe")
	touch := func() time.Time {
		must(t, os.WriteFile(probe, []byte{0}, 0o600))
		stat, err := os.Stat(probe)
		must(t, err)
		return stat.ModTime()
	}
	before := touch()
	testkit.Eventually(t, "the file clock ticks", func() bool { return touch().After(before) })
}

func TestTiersNoticeWhatOthersDoToAFile(t *testing.T) {
	for name, damage := range map[string]func(string) error{
		"removed":   os.Remove,
		"truncated": func(path string) error { return os.Truncate(path, 10) },
		"moved":     func(path string) error { return os.Rename(path, filepath.Join(filepath.Dir(path), "aside")) },
	} {
		t.Run(name, func(t *testing.T) {
			eachTier(t, func(t *testing.T, data []byte) {
				r := newRig(t, Options{HotBytes: 1 << 20})
				r.put(data, by(alice))
				loan := r.warm(data)
				loan.Return()
				awaitFileClockTick(t)
				must(t, damage(filepath.Join(r.options.Path, testkit.ShardPath(data, ".bin"))))
				if loan.File == nil {
					r.clock.Advance(tiers.HotRecheckInterval)
				}
				_, err := r.Borrow(hashOf(data))
				wantErr(t, err, ErrNotFound)
			})
		})
	}
}

func TestTiersNoticeAMovedFolder(t *testing.T) {
	eachTier(t, func(t *testing.T, data []byte) {
		r := newRig(t, Options{HotBytes: 1 << 20})
		r.put(data, by(alice))
		r.warm(data).Return()
		must(t, os.Rename(filepath.Join(r.options.Path, blob.ShardDir(hashOf(data)[0])), filepath.Join(r.options.Path, "aside")))
		r.clock.Advance(tiers.PathRecheckInterval)
		_, err := r.Borrow(hashOf(data))
		wantErr(t, err, ErrNotFound)
	})
}

func TestBlockHidesATieredBlobBeforeItIsTakenDown(t *testing.T) {
	eachTier(t, func(t *testing.T, data []byte) {
		r := newRig(t, Options{HotBytes: 1 << 20})
		r.put(data, by(alice))
		r.warm(data).Return()
		must(t, r.blocks.Put(hashOf(data), storedBlock{}))
		_, err := r.Borrow(hashOf(data))
		wantErr(t, err, ErrBlocked)
	})
}

func TestReadersThatRaceADeleteLeaveNothingBehind(t *testing.T) {
	r, data := newRig(t, Options{HotBytes: 1 << 20}), blobData("raced", 100)
	var stopped atomic.Bool
	var readers sync.WaitGroup
	defer readers.Wait()
	defer stopped.Store(true)
	for range 2 {
		readers.Go(func() {
			for !stopped.Load() {
				if loan, err := r.Borrow(hashOf(data)); err == nil {
					loan.Return()
				}
			}
		})
	}
	for range 40 {
		r.put(data, by(alice))
		must(t, r.Remove(hashOf(data)))
		_, err := r.Borrow(hashOf(data))
		wantErr(t, err, ErrNotFound)
	}
}

func TestTiersKeepToTheirBounds(t *testing.T) {
	const hotBytes = 20 << 10
	r := newRig(t, Options{HotBytes: hotBytes, CleanupInterval: 10 * time.Millisecond})
	r.KeepOpen(40)
	blobs := numbered(60, 2000)
	for _, data := range blobs {
		r.put(data, nil)
		loan, err := r.Borrow(hashOf(data))
		must(t, err)
		loan.Return()
	}
	expect := func(when string, files int) {
		t.Helper()
		if hot, open := r.tiers.Sizes(); open != int64(files) || hot > hotBytes || (hot > 0) != (files > 0) {
			t.Fatalf("%s, %d files are open and %d bytes are hot", when, open, hot)
		}
	}
	expect("after a scan", 0)
	for _, data := range blobs {
		r.mustHold(data)
	}
	expect("after many reads", 40)
	r.KeepOpen(-1)
	expect("with no descriptor to spare", tiers.MinOpenFiles)
	r.clock.Advance(tiers.IdleFileTimeout)
	testkit.Eventually(t, "idle files are closed", func() bool { return r.Stats().OpenFiles == 0 })
}
