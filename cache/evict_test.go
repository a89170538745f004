package cache

import (
	"fmt"
	"os"
	"testing"
	"time"

	"github.com/drupe-cache/drupe/cache/internal/index"
	"github.com/drupe-cache/drupe/internal/test/testkit"
)

func numbered(count, size int) [][]byte {
	blobs := make([][]byte, count)
	for i := range blobs {
		blobs[i] = blobData(fmt.Sprint(i), size)
	}
	return blobs
}

func TestOrderIsExactWithinOneInstantAndAcrossRestarts(t *testing.T) {
	r := newRig(t, Options{MaxFiles: 10})
	blobs := numbered(16, 20)
	for _, data := range blobs[:10] {
		r.put(data, by(alice))
	}
	r.mustHold(blobs[0])
	r.restart(func() { r.clock.Advance(-time.Minute) })
	r.put(blobs[10], nil)
	r.put(blobs[11], by(bob))
	r.expect(blobs[2:12]...)

	r.restart(func() { must(t, os.Remove(r.indexPath())) })
	r.expect(blobs[2:12]...)
	r.put(blobs[12], by(bob))
	r.expect(blobs[3:13]...)
}

func TestUploadingAgainMovesToTheBackButFetchingDoesNot(t *testing.T) {
	r := newRig(t, Options{MaxBytes: 300})
	b := numbered(4, 100)
	for _, data := range b[:3] {
		r.put(data, by(alice))
	}
	if _, created, err := r.tryPut(b[0], "", by(bob)); err != nil || created {
		t.Fatalf("created %v, error %v", created, err)
	}
	r.put(b[1], nil)
	r.expect(b[1], b[2], b[0])
	r.put(b[3], by(alice))
	r.expect(b[2], b[0], b[3])
}

func TestBlobThatCanNeverFitEvictsNothing(t *testing.T) {
	r := newRig(t, Options{MaxBytes: 300})
	held, exact := blobData("held", 200), blobData("exact", 300)
	r.put(held, by(alice))
	wantErr(t, r.Admit(301), ErrTooLarge)
	must(t, r.Admit(300))
	_, _, err := r.tryPut(blobData("huge", 301), "", by(alice))
	wantErr(t, err, ErrTooLarge)
	r.expect(held)
	r.put(exact, by(alice))
	r.expect(exact)
}

func TestProtectUploads(t *testing.T) {
	r := newRig(t, Options{MaxBytes: 300, ProtectUploads: true})
	b := numbered(6, 100)
	r.put(b[0], by(alice))
	r.put(b[1], nil)
	r.put(b[2], nil)
	r.put(b[3], nil)
	r.expect(b[0], b[2], b[3])

	_, _, err := r.tryPut(blobData("wide copy", 201), "", nil)
	wantErr(t, err, ErrNoSpace)
	r.expect(b[0], b[2], b[3])

	r.put(b[3], by(bob)) // a claimed copy is an upload
	r.put(b[4], by(alice))
	r.expect(b[0], b[3], b[4])
	r.put(b[5], by(alice))
	r.expect(b[3], b[4], b[5])
}

func TestAgedBlobIsGoneAtOnceAndLeavesTheDiskByItself(t *testing.T) {
	r := newRig(t, Options{MaxAge: time.Hour, CleanupInterval: 5 * time.Millisecond})
	old, renewed := blobData("old", 10), blobData("renewed", 10)
	if info := r.put(old, r.expiring(alice, 9*time.Hour)); !info.Ends.Equal(info.Stored.Add(time.Hour)) || !info.Expires.Equal(info.Ends) {
		t.Errorf("got %+v", info)
	}
	r.put(renewed, by(alice))
	r.clock.Advance(59 * time.Minute)
	r.put(renewed, by(alice))
	r.mustHold(old)
	r.clock.Advance(time.Minute)
	r.mustLack(old)
	testkit.Eventually(t, "the old file is removed", func() bool {
		usage, err := r.Usage()
		return err == nil && usage.Files == 1
	})
	r.expect(renewed)
}

func TestExpiredBlobsMakeRoomBeforeLiveOnes(t *testing.T) {
	r := newRig(t, Options{MaxFiles: 2})
	b := numbered(3, 10)
	r.put(b[0], by(alice))
	r.put(b[1], r.expiring(alice, time.Minute))
	r.clock.Advance(time.Minute)
	r.put(b[2], by(alice))
	r.expect(b[0], b[2])
}

// crowded returns a folder with more blobs of 12 bytes than one step evicts.
func crowded(t *testing.T, suffix string) (dir string, bytes int) {
	dir, blobs := t.TempDir(), numbered(index.StepSize+50, 12)
	for _, data := range blobs {
		testkit.WriteFile(t, dir, testkit.ShardPath(data, suffix), data, time.Now().Add(-time.Hour))
	}
	return dir, len(blobs) * 12
}

func TestOneWriteEvictsMoreThanOneStepAndGivesWayWhileItHasPatience(t *testing.T) {
	for timeout, wantRest := range map[time.Duration]bool{time.Hour: true, -1: false} {
		dir, size := crowded(t, "")
		r := newRig(t, Options{Path: dir, MaxBytes: int64(size), throttledWait: timeout})
		wide := blobData("wide", size)
		r.put(wide, by(alice))
		if rested, hurried := r.throttle.State(); rested != wantRest || hurried {
			t.Errorf("with a timeout of %v, it rested: %t", timeout, rested)
		}
		r.expect(wide)
	}
}

func TestLoweredLimitAppliesAtTheStart(t *testing.T) {
	r := newRig(t, Options{})
	b := numbered(5, 10)
	for _, data := range b {
		r.put(data, by(alice))
	}
	r.restart(func() { r.options.MaxFiles = 2 })
	r.expect(b[3], b[4])
}

func TestClockSetBackDoesNotEvictNewBlobsFirst(t *testing.T) {
	r := newRig(t, Options{MaxFiles: 2})
	b := numbered(4, 10)
	r.put(b[0], by(alice))
	r.put(b[1], by(alice))
	r.clock.Advance(-1000 * time.Hour)
	r.put(b[2], by(alice))
	r.restart()
	r.put(b[3], by(alice))
	r.expect(b[2], b[3])
}

func TestJunkUnderABlobsNameEvictsNothing(t *testing.T) {
	r := newRig(t, Options{MaxBytes: 100})
	b := numbered(3, 30)
	for _, data := range b {
		r.put(data, by(alice))
	}
	r.restart(func() {
		testkit.WriteFile(t, r.options.Path, testkit.ShardPath(blobData("named", 9), ""), blobData("junk", 100), time.Now())
	})
	for _, data := range b {
		r.mustHold(data)
	}
}

func TestUntilAdoptedFilesAreVerifiedAWriteOnlyMakesRoomForItself(t *testing.T) {
	r := newRig(t, Options{})
	b := numbered(5, 10)
	for _, data := range b[:4] {
		r.put(data, by(alice))
	}
	must(t, r.update(func(b *batch) error {
		b.index.Verified.Store(false)
		b.store.limits = diskLimits(Options{MaxFiles: 2})
		return nil
	}))
	r.cleanUp()
	r.put(b[4], by(alice))
	r.expect(b[1:]...)
}

func TestEvictionsAreCountedByCause(t *testing.T) {
	r := newRig(t, Options{MaxFiles: 2, MaxAge: time.Hour})
	r.put(blobData("pushed out", 1), nil)
	r.put(blobData("expires", 20), r.expiring(alice, time.Minute))
	r.put(blobData("ages", 300), by(alice))
	r.clock.Advance(time.Hour + time.Second)
	r.put(blobData("deleted", 4000), by(alice))
	must(t, r.Remove(hashOf(blobData("deleted", 4000))))
	if got := r.Stats().Evictions; got != (Evictions{Full: Usage{Bytes: 1, Files: 1}, Expired: Usage{Bytes: 20, Files: 1}, Aged: Usage{Bytes: 300, Files: 1}}) {
		t.Errorf("got %+v", got)
	}
}
