package cache

import (
	"bytes"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/drupe-cache/drupe/cache/internal/disk"
	"github.com/drupe-cache/drupe/cache/internal/recordlog"
	"github.com/drupe-cache/drupe/internal/test/testkit"
)

// copyFolder copies a folder with its files' times, and returns the copy.
func copyFolder(t *testing.T, from string) string {
	to := t.TempDir()
	must(t, fs.WalkDir(os.DirFS(from), ".", func(name string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() {
			return err
		}
		stat, statErr := entry.Info()
		data, err := os.ReadFile(filepath.Join(from, name))
		if errors.Join(statErr, err) == nil { // else background work has just removed it
			testkit.WriteFile(t, to, name, data, stat.ModTime())
		}
		return nil
	}))
	return to
}

func TestCrashBetweenTheFilesAndTheIndexLeavesNoAnonymousClaimAndNothingMissing(t *testing.T) {
	old, added := blobData("old", 10), blobData("added", 10)
	for name, test := range map[string]struct {
		cached bool
		change func(*rig)
		left   []byte
	}{
		"an upload that evicts":  {change: func(r *rig) { r.put(added, by(bob)) }, left: added},
		"an upload of a copy":    {cached: true, change: func(r *rig) { r.put(old, r.expiring(bob, time.Hour)) }, left: old},
		"a claim that is longer": {change: func(r *rig) { _, _ = r.Claim(hashOf(old), *by(bob)) }, left: old},
		"a delete":               {change: func(r *rig) { _ = r.Release(hashOf(old), alice) }},
	} {
		t.Run(name, func(t *testing.T) {
			r, watch := watchSyncs(t, Options{MaxFiles: 1})
			if test.cached {
				r.put(old, nil)
			} else {
				r.put(old, r.expiring(alice, time.Hour))
			}
			r.cleanUp()
			var crashed string
			watch(func(isTemp bool, _ string) error {
				if !isTemp && crashed == "" { // the sync of a shard's folder comes just before the commit
					crashed = copyFolder(t, r.options.Path)
				}
				return nil
			})
			test.change(r)
			watch(nil)

			r = newRig(t, Options{Path: crashed, MaxFiles: 1})
			equal(t, r.Stats().Missing, Usage{})
			if test.left != nil {
				r.expect(test.left)
				_ = r.Release(hashOf(test.left), alice)
				must(t, r.Release(hashOf(test.left), bob))
			}
			r.expect()
		})
	}
}

func TestBadRecordCostsOnlyItselfEvenWithoutTheRecordLog(t *testing.T) {
	r, b := newRig(t, Options{}), numbered(60, 10)
	for _, data := range b {
		r.put(data, by(alice))
	}
	_, _, err := r.tryPut(b[7], "text/x-unlucky", by(alice))
	must(t, err)
	r.restart(func() {
		contents, err := os.ReadFile(r.indexPath())
		must(t, errors.Join(err, os.RemoveAll(filepath.Join(r.options.Path, recordlog.Dir))))
		must(t, os.WriteFile(r.indexPath(), bytes.ReplaceAll(contents, []byte("unlucky"), []byte("unlocky")), 0o600))
	})
	owned := r.listed(Query{Owner: &alice})
	if r.mustHold(b[7]); len(owned) != len(b)-1 || slices.Contains(owned, hashOf(b[7])) {
		t.Errorf("Alice has %d blobs left", len(owned))
	}
}

func TestShardsThatComeLateKeepTheirClaimsAndAreWarnedOf(t *testing.T) {
	r, upload, cached, aside := newRig(t, Options{}), blobData("upload", 10), blobData("cached", 10), t.TempDir()
	r.put(upload, by(alice))
	r.put(cached, nil)
	log := r.logTo()
	r.startWith(func(o *Options) { moveShards(t, o.Path, aside) })
	r.expect()
	if strings.Count(log.String(), "the files of 1 upload (10 bytes) are missing") != 1 {
		t.Errorf("the log is %s", log)
	}
	moveShards(t, aside, r.options.Path)
	r.expect(upload, cached) // a read finds them
	totals, _ := r.totals()
	if len(r.listed(Query{Owner: &alice})) != 1 || totals.Copies.Files != 1 {
		t.Errorf("the totals are %+v", totals)
	}

	r.startWith(func(o *Options) { moveShards(t, o.Path, aside) })
	r.clock.Advance(missingTime + time.Second)
	r.cleanUp()
	equal(t, r.Stats().Missing, Usage{})
}

func TestStateFromAnOlderBackupDoesNotAgeOutNewerFiles(t *testing.T) {
	r, b := newRig(t, Options{MaxAge: 10 * time.Hour}), numbered(3, 10)
	for _, data := range b {
		r.put(data, by(alice))
	}
	state := filepath.Join(r.options.Path, disk.StateDir)
	var backup string
	r.restart(func() { backup = copyFolder(t, state) })
	r.clock.Advance(6 * time.Hour)
	r.put(b[2], by(alice))
	r.put(b[1], by(alice))
	r.restart(func() { must(t, errors.Join(os.RemoveAll(state), os.Rename(backup, state))) })
	r.clock.Advance(6 * time.Hour)
	r.mustHold(b[1]) // before any cleanup
	r.cleanUp()
	r.expect(b[2], b[1])
}

func TestUploadUnderAClockFarAheadDoesNotSuspendTheAgeLimit(t *testing.T) {
	const decade = 10 * 365 * 24 * time.Hour
	r, b := newRig(t, Options{MaxAge: time.Hour}), numbered(2, 10)
	r.clock.Advance(decade)
	r.put(b[0], by(alice))
	r.restart(func() { r.clock.Advance(-decade) })
	if stored := r.put(b[1], by(alice)).Stored; stored.Sub(r.clock.Now()) > time.Second {
		t.Errorf("the later upload is dated %v", stored)
	}
	r.expect(b...)
	r.clock.Advance(time.Hour + time.Second)
	r.cleanUp()
	r.expect()
}

func TestClockThatWasBehindForAWhileAgesNothingOut(t *testing.T) {
	const week = 7 * 24 * time.Hour
	r, data := newRig(t, Options{MaxAge: time.Hour}), blobData("kept", 10)
	r.put(data, by(alice))
	r.startWith(func(*Options) { r.clock.Advance(-week) })
	r.startWith(func(*Options) { r.clock.Advance(week) })
	r.expect(data)
}

func TestStateFoldersThatWereRemovedAreMadeAgain(t *testing.T) {
	r, b := newRig(t, Options{MaxFiles: 1}), numbered(2, 10)
	for _, data := range b {
		for _, dir := range []string{disk.TempDir, recordlog.Dir} {
			must(t, os.RemoveAll(filepath.Join(r.options.Path, dir)))
		}
		r.put(data, by(alice))
	}
	must(t, errors.Join(os.Remove(filepath.Join(r.options.Path, disk.TempDir)), r.WriteState("note", nil)))
	r.restart(func() { must(t, os.Remove(r.indexPath())) })
	must(t, r.Release(hashOf(b[1]), alice))
	r.expect()
}

func TestRecordLogStaysBounded(t *testing.T) {
	r, _ := watchSyncs(t, Options{})
	data := blobData("renewed", 10)
	for range 150 {
		r.put(data, by(alice))
	}
	testkit.Eventually(t, "the log is compacted", func() bool {
		stat, err := os.Stat(filepath.Join(r.options.Path, recordlog.Dir, hashOf(data).String()[:2]))
		return err == nil && stat.Size() < 5<<10
	})
	r.restart(func() { must(t, os.Remove(r.indexPath())) })
	must(t, r.Release(hashOf(data), alice))
}

func TestRecordLogThatIsRemovedUnderARunningStoreIsWrittenAgain(t *testing.T) {
	r, data := newRig(t, Options{}), blobData("kept", 10)
	r.put(data, by(alice))
	must(t, os.RemoveAll(filepath.Join(r.options.Path, recordlog.Dir)))
	r.compactRecordLog()
	r.restart(func() { must(t, os.Remove(r.indexPath())) })
	must(t, r.Release(hashOf(data), alice))
}

func TestRebuildWaitsForARecordLogThatCannotBeRead(t *testing.T) {
	r, data := newRig(t, Options{}), blobData("kept", 10)
	r.put(data, by(alice))
	path := filepath.Join(r.options.Path, recordlog.Dir, hashOf(data).String()[:2])
	r.restart(func() {
		must(t, errors.Join(os.Remove(r.indexPath()), os.Rename(path, path+".aside"), os.Mkdir(path, 0o700)))
		store, err := Open(r.options)
		must(t, err)
		if _, err := store.Get(hashOf(data)); err == nil || !strings.Contains(err.Error(), "cannot read the record log") {
			t.Errorf("got %v", err)
		}
		must(t, errors.Join(store.Close(), os.Remove(path), os.Rename(path+".aside", path)))
	})
	must(t, r.Release(hashOf(data), alice))
}
