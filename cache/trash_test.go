package cache

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/drupe-cache/drupe/cache/internal/blob"
	"github.com/drupe-cache/drupe/internal/test/testkit"
)

// startWith restarts the store with changed options, and waits for its cleanup.
func (r *rig) startWith(change func(*Options)) {
	r.t.Helper()
	r.restart(func() { change(&r.options) })
	r.cleanUp()
}

func (r *rig) trashFiles() int {
	entries, _ := os.ReadDir(filepath.Join(r.options.Path, blob.TrashDir))
	return len(entries)
}

// newFilledRig returns a store with a trash, and Alice's uploads of 10 bytes, an hour apart.
func newFilledRig(t *testing.T, count int) (*rig, [][]byte) {
	r, b := newRig(t, Options{TrashTime: 72 * time.Hour}), numbered(count, 10)
	for _, data := range b {
		_, _, err := r.tryPut(data, "text/x-exact", by(alice))
		must(t, err)
		r.clock.Advance(time.Hour)
	}
	return r, b
}

func TestTightenedLimitIsToldAndCanBeUndone(t *testing.T) {
	for setting, tighten := range map[string]func(*Options){
		"MAX_TOTAL_SIZE":    func(o *Options) { o.MaxBytes = 20 },
		"MAX_TOTAL_FILES":   func(o *Options) { o.MaxFiles = 2 },
		"MAX_FILE_AGE_DAYS": func(o *Options) { o.MaxAge = 150 * time.Minute },
	} {
		t.Run(setting, func(t *testing.T) {
			r, b := newFilledRig(t, 5)
			log, loose := r.logTo(), r.options
			before, _, err := r.List(Query{Owner: &alice, Limit: 9})
			must(t, err)

			r.startWith(tighten)
			r.expect(b[3:]...)
			if yielded, _ := r.throttle.State(); !yielded {
				t.Error("filling the trash did not give way to readers")
			}
			if want := setting + " is tighter than before, or new to these files, and has removed 3 uploads (30 bytes), which the trash keeps for TRASH_HOURS (72); to undo this, raise " + setting; strings.Count(log.String(), want) != 1 {
				t.Errorf("the log is %s", log)
			}
			r.startWith(func(*Options) { must(t, os.Remove(r.indexPath())) })
			r.expect(b[3:]...)

			r.startWith(func(o *Options) { *o = loose })
			r.expect(b...)
			if after, _, _ := r.List(Query{Owner: &alice, Limit: 9}); !slices.Equal(after, before) || r.trashFiles() != 0 || r.Stats().Checked.Files != 0 {
				t.Errorf("the list went from %v to %v", before, after)
			}
		})
	}
}

func TestFirstLimitOnAnAdoptedFolderCanBeUndone(t *testing.T) {
	r, b := newRig(t, Options{MaxFiles: 1, TrashTime: time.Hour}), numbered(3, 10)
	log := r.logTo()
	r.startWith(func(o *Options) {
		for i, data := range b {
			testkit.WriteFile(t, o.Path, testkit.ShardPath(data, ""), data, r.clock.Now().Add(time.Duration(i-9)*time.Minute))
		}
	})
	r.expect(b[2])
	if !strings.Contains(log.String(), "adopted 3 uploads (30 bytes) with no known owner") {
		t.Errorf("the log is %s", log)
	}
	r.startWith(func(o *Options) { o.MaxFiles = 3 })
	r.expect(b...)
}

func TestEverydayEvictionIsSummedUpAndSkipsTheTrash(t *testing.T) {
	r, b := newRig(t, Options{TrashTime: time.Hour}), numbered(6, 10)
	log := r.logTo()
	r.startWith(func(o *Options) { o.MaxFiles, o.MaxAge = 2, time.Hour })
	for _, data := range b {
		r.put(data, by(alice))
	}
	r.cleanUp()
	equal(t, strings.Count(log.String(), "evicted uploads"), 1)
	r.clock.Advance(time.Minute)
	r.cleanUp()
	if text := log.String(); strings.Count(text, "evicted uploads") != 2 || !strings.Contains(text, `"uploads":3,"size":"30 bytes","settings":["MAX_TOTAL_FILES"]`) {
		t.Errorf("the log is %s", text)
	}
	r.put(b[0], by(alice))
	r.startWith(func(*Options) { r.clock.Advance(time.Hour) })
	equal(t, strings.Count(log.String(), "since the last summary"), 1)
	r.expect()
	equal(t, r.trashFiles(), 0)
}

func TestWhatIsDeletedOrBlockedInTheTrashDoesNotComeBack(t *testing.T) {
	r, b := newFilledRig(t, 6)
	r.startWith(func(o *Options) { o.MaxFiles = 1 })
	wantErr(t, r.Release(hashOf(b[0]), bob), ErrNotFound)
	must(t, r.Release(hashOf(b[0]), alice))
	must(t, r.Remove(hashOf(b[1])))
	for i, discard := range []bool{true, false} {
		_, err := r.Block(hashOf(b[2+i]), Decision{}, discard)
		must(t, err)
	}
	_, _, err := r.tryPut(b[4], "", nil) // a fetched copy would have it evicted for good
	wantErr(t, err, ErrNoSpace)
	equal(t, r.trashFiles(), 1)
	r.startWith(func(o *Options) { o.MaxFiles = 0 })
	r.expect(b[4], b[5])
}

func TestTrashEndsWithItsTimeALowDiskOrItsFiles(t *testing.T) {
	for name, end := range map[string]func(*rig){
		"time":     func(r *rig) { r.clock.Advance(73 * time.Hour); r.cleanUp() },
		"low disk": func(r *rig) { r.startWith(func(o *Options) { o.MinFreeBytes = 1 << 60 }) },
		"emptied":  func(r *rig) { must(t, os.RemoveAll(filepath.Join(r.options.Path, blob.TrashDir))); r.cleanUp() },
	} {
		t.Run(name, func(t *testing.T) {
			r, b := newFilledRig(t, 3)
			r.startWith(func(o *Options) { o.MaxFiles = 1 })
			wantErr(t, r.Admit(1<<60), ErrNoSpace) // a declared size costs the trash nothing
			equal(t, r.Stats().Trash, Usage{Bytes: 20, Files: 2})
			end(r)
			equal(t, r.Stats().Trash, Usage{})
			equal(t, r.trashFiles(), 0)
			r.startWith(func(o *Options) { o.MaxFiles = 0 })
			r.expect(b[2])
		})
	}
}

func TestUploadsThatSharesFromBeforeTheStartPushOutGoToTheTrash(t *testing.T) {
	r, b := newFilledRig(t, 3)
	r.startWith(func(o *Options) { o.MaxBytes = 30 })
	r.CountRoom(bob, 20)
	r.cleanUp()
	r.expect(b[2])
	r.startWith(func(o *Options) { o.MaxBytes = 0 })
	r.expect(b...)
}

func TestUnlistedKeyNeverEvictsAListedOne(t *testing.T) {
	for _, sieve := range []bool{false, true} {
		r, b := newRig(t, Options{MaxBytes: 30, ProtectUploads: true, Sieve: sieve}), numbered(5, 10)
		r.put(b[0], by(alice))
		r.put(b[1], by(alice))
		r.startWith(func(o *Options) { o.Listed = []Owner{alice} })
		follow := Claim{Owner: bob, Unlisted: true}
		r.put(b[2], &follow)
		r.put(b[3], &follow)
		r.expect(b[0], b[1], b[3])

		wantErr(t, r.AdmitClaim(follow, 11), ErrNoSpace)
		_, _, err := r.tryPut(blobData("wide", 11), "", &follow)
		wantErr(t, err, ErrNoSpace)
		_, err = r.TakeRoom(follow, 11)
		wantErr(t, err, ErrNoSpace)
		r.expect(b[0], b[1], b[3])

		r.put(b[4], by(alice))
		r.put(b[0], &follow) // which takes no room
		r.expect(b[1], b[4], b[0])
	}
}

func TestFailedCommitOfATightenedStartCostsNoUpload(t *testing.T) {
	r, watch := watchSyncs(t, Options{TrashTime: time.Hour})
	b := numbered(5, 10)
	for _, data := range b {
		r.put(data, by(alice))
	}
	watch(func(_ bool, name string) error {
		if strings.HasSuffix(name, "trash") {
			return syscall.ENOSPC
		}
		return nil
	})
	r.startWith(func(o *Options) { o.MaxFiles = 1 })
	watch(nil)
	r.cleanUp()
	r.startWith(func(o *Options) { o.MaxFiles = 0 })
	r.expect(b...)
}

func TestAnotherKeysUploadDoesNotCostABlobItsTimeInTheTrash(t *testing.T) {
	r, b := newFilledRig(t, 2)
	r.startWith(func(o *Options) { o.MaxFiles = 1 })
	r.put(b[0], by(bob))
	r.put(blobData("later", 10), by(bob))
	r.startWith(func(o *Options) { o.MaxFiles = 0 })
	must(t, r.Release(hashOf(b[0]), alice))
}

func TestDamagedUploadIsStillDamagedAfterTheTrash(t *testing.T) {
	for _, setAside := range []bool{false, true} {
		r, b := newFilledRig(t, 2)
		must(t, os.WriteFile(r.pathOf(b[0]), b[1], 0o644))
		r.mustLack(b[0])
		_, err := Check(t.Context(), CheckOptions{Path: r.options.Path, Repair: setAside})
		must(t, err)
		r.startWith(func(o *Options) { o.MaxFiles = 1 })
		r.startWith(func(o *Options) { o.MaxFiles = 0 })
		r.mustLack(b[0])
		r.put(b[0], nil)
		must(t, r.Release(hashOf(b[0]), alice))
	}
}

func TestUnlistedUploadsDoNotKeepAListedKeysInTheTrash(t *testing.T) {
	r, b := newFilledRig(t, 2)
	r.startWith(func(o *Options) {
		o.MaxFiles, o.MaxAge, o.ProtectUploads, o.Listed = 2, time.Minute, true, []Owner{alice}
	})
	r.put(blobData("follow's", 10), &Claim{Owner: bob, Unlisted: true})
	r.startWith(func(o *Options) { o.MaxAge = 0 })
	r.expect(b...)
	equal(t, r.trashFiles(), 1)
}

func TestTrashOfManyPagesComesBackInOneStart(t *testing.T) {
	dir, b := t.TempDir(), numbered(200, 10)
	for i, data := range b {
		testkit.WriteFile(t, dir, testkit.ShardPath(data, ""), data, time.Now().Add(time.Duration(i-len(b))*time.Hour))
	}
	r := newRig(t, Options{Path: dir, TrashTime: time.Hour})
	r.startWith(func(o *Options) { o.MaxAge = time.Minute })
	r.expect()
	r.startWith(func(o *Options) { o.MaxAge = 0 })
	r.expect(b...)
}
