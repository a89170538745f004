//go:build linux

package cache

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/rs/zerolog"

	"github.com/drupe-cache/drupe/cache/internal/disk"
	"github.com/drupe-cache/drupe/internal/test/testkit"
)

// keepCopies stores unsynced copies, and waits until they are indexed.
func (r *rig) keepCopies(blobs ...[]byte) {
	r.t.Helper()
	for _, data := range blobs {
		must(r.t, r.KeepCopy(hashOf(data), data, "", nil, func(Info) {}))
	}
	r.pending.Flush()
}

func (r *rig) fileOfCopy(data []byte) string {
	return filepath.Join(r.options.Path, testkit.ShardPath(data, ".bin"))
}

func (r *rig) isMarked(data []byte) bool {
	r.t.Helper()
	stat, err := os.Stat(r.fileOfCopy(data))
	must(r.t, err)
	return disk.IsUnsynced(stat)
}

// loseRecords removes the index and the record log, as if neither had reached the disk.
func (r *rig) loseRecords() { must(r.t, os.RemoveAll(filepath.Join(r.options.Path, disk.StateDir))) }

// garble overwrites a file's bytes, and keeps its size and its mtime, as a power loss may.
func garble(t *testing.T, path string) {
	stat, err := os.Stat(path)
	must(t, err)
	must(t, os.WriteFile(path, make([]byte, stat.Size()), 0))
	must(t, os.Chtimes(path, time.Time{}, stat.ModTime()))
}

func TestCopyIsAnsweredBeforeItIsWrittenAndIsNotSynced(t *testing.T) {
	r, watch := watchSyncs(t, Options{MaxCopyAge: new(time.Hour)})
	data := blobData("copy", 100)
	watch(func(isTemp bool, name string) error {
		if isTemp || strings.HasPrefix(name, filepath.Dir(r.fileOfCopy(data))) {
			t.Errorf("%s was synced", name)
		}
		return nil
	})
	wantErr(t, r.KeepCopy(hashOf(nil), data, "", nil, func(Info) { t.Error("wrong bytes were answered") }), ErrMismatch)
	var answered Info
	held := make(chan bool, 1)
	must(t, r.KeepCopy(hashOf(data), data, "", nil, func(info Info) {
		if files := testkit.Files(t, r.options.Path); len(files) > 0 {
			t.Errorf("the answer waited for %v", files)
		}
		answered = info
		go func() { held <- r.Holds(hashOf(data)) }()
	}))
	if !<-held || !r.isMarked(data) {
		t.Fatal("the copy is not held at once, or is not marked")
	}
	watch(nil)
	if stored := r.mustHold(data); stored != answered {
		t.Errorf("answered %+v, and stored %+v", answered, stored)
	}
}

func TestFirstReadOfACopyHasItSyncedAndUnmarked(t *testing.T) {
	r, watch := watchSyncs(t, Options{})
	data := blobData("copy", 100)
	r.keepCopies(data)
	failed := make(chan struct{})
	fail := sync.OnceFunc(func() { close(failed) })
	watch(func(bool, string) error {
		fail()
		return syscall.EIO
	})
	r.mustHold(data)
	<-failed
	watch(nil)
	r.mustHold(data)
	r.restart()
	if !r.isMarked(data) {
		t.Fatal("a copy that could not be synced has lost its mark")
	}
	r.mustHold(data)
	testkit.Eventually(t, "the copy is unmarked", func() bool { return !r.isMarked(data) })
	checked := r.Stats().Checked
	if r.mustHold(data); r.Stats().Checked != checked {
		t.Error("a synced copy is still hashed at each read")
	}
}

func TestUnsyncedCopyIsNeverServedUncheckedOrTakenForAnUpload(t *testing.T) {
	for _, recordsAreLost := range []bool{false, true} {
		r := newRig(t, Options{})
		blobs := numbered(4, 100)
		r.keepCopies(blobs...)
		log := r.logTo()
		r.restart(func() {
			garble(t, r.fileOfCopy(blobs[0]))
			must(t, os.Truncate(r.fileOfCopy(blobs[1]), 7))
			must(t, os.Remove(r.fileOfCopy(blobs[2])))
			_, err := Check(t.Context(), CheckOptions{Path: r.options.Path, Found: func(d Damage) { t.Errorf("a check found %+v", d) }})
			must(t, err)
			saved, err := Backup(t.Context(), BackupOptions{From: r.options.Path, To: t.TempDir()})
			if err != nil || saved.Failed > 0 || saved.Copied.Files != 1 {
				t.Errorf("a backup gave %+v and %v", saved, err)
			}
			if recordsAreLost {
				r.loseRecords()
			}
		})
		for _, data := range blobs[:3] {
			r.mustLack(data)
		}
		r.expect(blobs[3])
		if uploads := r.lastTotals.Load().Uploads; uploads.Files != 0 || r.Stats().DamageFound != 0 || strings.Contains(log.String(), `"warn"`) {
			t.Errorf("there are uploads, %+v, or an alarm:\n%s", uploads, log)
		}
	}
}

func TestFolderThatIsAllStickyIsStillAdoptedAsUploads(t *testing.T) {
	r := newRig(t, Options{})
	data := blobData("upload", 100)
	r.put(data, by(alice))
	r.restart(r.loseRecords, func() { must(t, os.Chmod(r.fileOfCopy(data), os.ModeSticky|0o777)) })
	if uploads := r.lastTotals.Load().Uploads; uploads.Files != 1 {
		t.Errorf("the uploads are %+v", uploads)
	}
}

func TestCopyIsSyncedBeforeAnUploadDependsOnIt(t *testing.T) {
	r, watch := watchSyncs(t, Options{})
	claimed, healed := blobData("claimed", 100), blobData("healed", 100)
	r.keepCopies(claimed)
	before, err := os.Stat(r.fileOfCopy(claimed))
	must(t, err)
	watch(func(isTemp bool, name string) error {
		if !isTemp && strings.HasSuffix(name, ".bin") {
			return syscall.EIO
		}
		return nil
	})
	_, err = r.Claim(hashOf(claimed), Claim{Owner: alice})
	must(t, err)
	if after, err := os.Stat(r.fileOfCopy(claimed)); err != nil || os.SameFile(before, after) {
		t.Errorf("the upload has the file whose sync may have failed, or %v", err)
	}

	upload := r.put(healed, r.expiring(alice, time.Hour))
	path := filepath.Join(r.options.Path, testkit.ShardPath(healed, ""))
	names, _ := filepath.Glob(path + "*")
	must(t, os.Remove(names[0]))
	r.mustLack(healed)
	var syncedTemp bool
	watch(func(isTemp bool, _ string) error {
		syncedTemp = syncedTemp || isTemp
		return nil
	})
	must(t, r.KeepCopy(hashOf(healed), healed, "image/png", nil, func(info Info) {
		if info != upload {
			t.Errorf("answered %+v for the upload %+v", info, upload)
		}
	}))
	r.mustHold(healed)
	stat, err := os.Stat(names[0])
	must(t, err)
	if !syncedTemp || disk.IsUnsynced(stat) || r.isMarked(claimed) {
		t.Error("an upload's file is not synced, or is marked")
	}
	if got := r.listed(Query{Owner: &alice}); !slices.Equal(got, []Hash{hashOf(claimed), hashOf(healed)}) {
		t.Errorf("the owner has %.6s", got)
	}
}

func TestCopiesFromManyClientsAreAllKeptWithinTheLimits(t *testing.T) {
	r := newRig(t, Options{MaxFiles: 150})
	blobs := numbered(200, 100)
	var clients sync.WaitGroup
	for part := range slices.Chunk(blobs, 25) {
		clients.Go(func() {
			for _, data := range part {
				if err := r.KeepCopy(hashOf(data), data, "", nil, func(Info) {}); err != nil {
					t.Error(err)
				}
			}
		})
	}
	clients.Wait()
	closed := r.Store
	r.restart() // with copies still pending
	if onDisk, evicted := r.expectConsistent(), closed.Stats().Evictions.Full; onDisk.Files != 150 || evicted.Files != 50 {
		t.Errorf("%+v are held, and %+v were evicted", onDisk, evicted)
	}
}

func TestCopyThatCannotBeKeptIsAnsweredAndLogged(t *testing.T) {
	r := newRig(t, Options{MaxBytes: 100, ProtectUploads: true})
	log := r.logTo()
	r.restart()
	upload := blobData("upload", 60)
	r.put(upload, by(alice))
	answers := 0
	for _, size := range []int{60, 101} {
		data := blobData("copy", size)
		must(t, r.KeepCopy(hashOf(data), data, "", nil, func(Info) { answers++ }))
		r.mustLack(data)
	}
	r.expect(upload)
	if answers != 2 || strings.Count(log.String(), "served but not kept") != 2 {
		t.Errorf("%d answers, and the log has:\n%s", answers, log)
	}
}

func TestUploadIsQueuedAfterTheCopiesAnsweredBeforeIt(t *testing.T) {
	r := newRig(t, Options{})
	blobs := numbered(3, 100)
	r.keepCopies(blobs[0]) // so that the next group waits for its time
	must(t, r.KeepCopy(hashOf(blobs[1]), blobs[1], "", nil, func(Info) {}))
	r.put(blobs[2], by(alice))
	r.expect(blobs...)
}

func TestGroupOfCopiesDoesNotSieveOutWhatIsRead(t *testing.T) {
	r := newRig(t, Options{MaxFiles: 5, Sieve: true})
	blobs := numbered(22, 100)
	r.keepCopies(blobs[:2]...)
	for _, data := range blobs[:2] {
		r.sieve.Visit(hashOf(data))
	}
	r.keepCopies(blobs[2:]...)
	r.mustHold(blobs[0])
	r.mustHold(blobs[1])
}

func TestCopiesDoNotQueueForAnIndexThatIsNotReady(t *testing.T) {
	dir, log := t.TempDir(), &testkit.Buffer{}
	must(t, os.MkdirAll(filepath.Join(dir, disk.StateDir, "records", "00"), 0o700)) // so that the first scan fails
	s, err := Open(Options{Path: dir, indexWait: time.Millisecond, Log: zerolog.New(log)})
	must(t, err)
	defer s.Close()
	data := blobData("copy", 100)
	must(t, s.KeepCopy(hashOf(data), data, "", nil, func(Info) {}))
	if files := testkit.Files(t, dir); len(files) > 0 || !strings.Contains(log.String(), "served but not kept") {
		t.Errorf("the folder has %v, and the log:\n%s", files, log)
	}
}

func TestStoredCopyIsNotCalledLostWhenItsEvictionIsCutShort(t *testing.T) {
	dir, size := crowded(t, "")
	var r *rig
	log := &testkit.Buffer{}
	stopOnEviction := zerolog.HookFunc(func(_ *zerolog.Event, _ zerolog.Level, message string) {
		if message == "evicted" {
			r.stop() // this batch commits, and the next is refused
		}
	})
	r = newRig(t, Options{Path: dir, MaxBytes: int64(size), Log: zerolog.New(log).Hook(stopOnEviction)})
	wide := blobData("wide", size)
	r.keepCopies(wide)
	if strings.Contains(log.String(), "not kept") || !strings.Contains(log.String(), "kept a copy") {
		t.Error("the log does not say that the copy was kept")
	}
	r.restart(func() { r.options.Log = zerolog.Nop() })
	r.expect(wide)
}
