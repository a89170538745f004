package backup_test

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/drupe-cache/drupe/cache"
	"github.com/drupe-cache/drupe/cache/internal/index"
	"github.com/drupe-cache/drupe/cache/internal/recordlog"
	"github.com/drupe-cache/drupe/internal/test/testkit"
)

var (
	must       = testkit.Must
	alice, bob = cache.Owner{1}, cache.Owner{2}
)

// store is an open storage folder.
type store struct {
	*cache.Store
	t   *testing.T
	dir string
}

func open(t *testing.T, options cache.Options) *store {
	t.Helper()
	s, err := cache.Open(options)
	must(t, err)
	t.Cleanup(func() { _ = s.Close() })
	testkit.Eventually(t, "the record log is complete", func() bool {
		head, _ := recordlog.ReadHead(filepath.Join(options.Path, recordlog.Dir))
		_, _, err := s.List(cache.Query{Limit: 1})
		return head.Complete && err == nil
	})
	return &store{s, t, options.Path}
}

// openWith returns a new store in which Alice has uploaded the first count blobs.
func openWith(t *testing.T, count int) *store {
	s := open(t, cache.Options{Path: t.TempDir()})
	for n := range count {
		must(t, s.put(n, &cache.Claim{Owner: alice}))
	}
	return s
}

func data(n int) []byte     { return testkit.Bytes(fmt.Sprint(n), 100) }
func hash(n int) cache.Hash { return sha256.Sum256(data(n)) }

func (s *store) put(n int, claim *cache.Claim) error {
	w, err := s.Create()
	if err != nil {
		return err
	}
	defer w.Close()
	if _, err = w.Write(data(n)); err == nil {
		_, _, err = w.Commit(hash(n), "text/x-exact", claim)
	}
	return err
}

func (s *store) fileOf(n int) string {
	names, _ := filepath.Glob(filepath.Join(s.dir, testkit.ShardPath(data(n), "*")))
	return names[0]
}

// describe returns all that the store says of its blobs, in their order, and of its blocks and bans.
func (s *store) describe() (text string) {
	for _, owner := range []*cache.Owner{nil, &alice, &bob} {
		page, _, err := s.List(cache.Query{Owner: owner, Limit: 1000})
		must(s.t, err)
		text += fmt.Sprintf("%v\n", page)
	}
	blocks, _ := s.Blocks()
	bans, _ := s.Bans()
	return text + fmt.Sprint(blocks, bans)
}

// backUp runs a backup, and returns its counts as copied/present/removed, and then its failures.
func backUp(t *testing.T, from, to string) (summary string) {
	t.Helper()
	var done, total cache.Usage
	result, err := cache.Backup(t.Context(), cache.BackupOptions{
		From: from, To: to,
		Progress: func(d, t cache.Usage) { done, total = d, t },
		Failed:   func(_ string, err error) { summary += "; " + err.Error() },
	})
	if must(t, err); done != total {
		t.Errorf("the progress ended at %v of %v", done, total)
	}
	return fmt.Sprintf("%d/%d/%d%s", result.Copied.Files, result.Present.Files, result.Removed.Files, summary)
}

func expectBackup(t *testing.T, from, to, want string) {
	t.Helper()
	if got := backUp(t, from, to); got != want {
		t.Fatalf("got %q, want %q", got, want)
	}
}

// restore copies a backup to a new folder, and opens that.
func restore(t *testing.T, backup string, options cache.Options) *store {
	t.Helper()
	options.Path = t.TempDir()
	backUp(t, backup, options.Path)
	return open(t, options)
}

func expectSame(t *testing.T, got *store, want string) {
	t.Helper()
	if got := got.describe(); got != want {
		t.Fatalf("the backup has\n%s\nand the store\n%s", got, want)
	}
}

// snapshot returns the size, mode and mtime of every file in a folder.
func snapshot(t *testing.T, dir string) map[string]string {
	files := map[string]string{}
	must(t, fs.WalkDir(os.DirFS(dir), ".", func(name string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() {
			stat, err := entry.Info()
			must(t, err)
			files[name] = fmt.Sprint(stat.Size(), stat.Mode(), stat.ModTime())
		}
		return err
	}))
	return files
}

func TestBackupIsTheSameStoreAndFollowsItsChanges(t *testing.T) {
	t.Parallel()
	s, backup := openWith(t, 12), filepath.Join(t.TempDir(), "backup")
	_, err := s.Block(hash(1), cache.Decision{Reason: "spam"}, false)
	must(t, errors.Join(err, s.put(0, &cache.Claim{Owner: bob}), s.put(12, nil), s.Ban(cache.Owner{3}, cache.Decision{})))
	wanted := []string{"acme/keys/site.key", "shares/records/link", "reports/one"}
	unwanted := []string{"events.db", "chunks/part", "tmp/part", "index.db.damaged-1"}
	for _, name := range slices.Concat(wanted, unwanted) {
		testkit.WriteFile(t, s.dir, ".drupe/"+name, []byte(name), time.Now())
		must(t, os.Chmod(s.StatePath(name), 0o600))
	}
	expectBackup(t, s.dir, backup, "12/0/0")
	source, copied := snapshot(t, s.dir), snapshot(t, backup)
	for name := range source {
		state, isState := strings.CutPrefix(name, ".drupe/")
		if (!isState || slices.Contains(wanted, state) || state == "limits") && copied[name] != source[name] || slices.Contains(unwanted, state) && copied[name] != "" {
			t.Errorf("%s is %q in the store and %q in the backup", name, source[name], copied[name])
		}
	}
	expectSame(t, restore(t, backup, cache.Options{}), s.describe())
	expectBackup(t, s.dir, backup, "0/12/0")

	// One blob is dated anew, one renamed, one deleted, one new, and one back from quarantine.
	_, err = s.Unblock(hash(1))
	must(t, errors.Join(err, s.put(2, &cache.Claim{Owner: bob}), s.put(3, &cache.Claim{Owner: alice, Expires: time.Now().Add(time.Hour)}),
		s.Release(hash(4), alice), s.put(13, &cache.Claim{Owner: bob}), os.Remove(s.StatePath("shares/records/link"))))
	want := s.describe()
	must(t, s.Close())
	before := snapshot(t, s.dir)
	expectBackup(t, s.dir, backup, "2/11/1")
	if !maps.Equal(before, snapshot(t, s.dir)) {
		t.Error("the backup changed the storage folder")
	}
	for name, got := range snapshot(t, backup) {
		if (!strings.HasPrefix(name, ".drupe/") || strings.Contains(name, "shares")) && got != before[name] {
			t.Errorf("%s is %q in the store and %q in the backup", name, before[name], got)
		}
	}
	restored := open(t, cache.Options{Path: backup})
	expectSame(t, restored, want)
	if err := restored.Release(hash(12), alice); err == nil {
		t.Error("the cached copy has an owner")
	}
}

func TestAGoodCopyOutlivesDamageInTheSource(t *testing.T) {
	t.Parallel()
	s, backup := openWith(t, 4), t.TempDir()
	expectBackup(t, s.dir, backup, "4/0/0")
	want := s.describe()
	must(t, s.Close())
	must(t, os.WriteFile(s.fileOf(0), data(99), 0o644))
	const damaged, missing = "; it does not hash to its name", "; its file is missing"
	expectBackup(t, s.dir, backup, "0/3/0"+damaged+"; the backup keeps its good copy")
	expectBackup(t, s.dir, t.TempDir(), "3/0/0"+damaged+"; the backup has no copy")

	// The shard folders are away, both before and after a server has seen that.
	shards, _ := filepath.Glob(filepath.Join(s.dir, "?"))
	for _, shard := range shards {
		must(t, os.RemoveAll(shard))
	}
	for range 2 {
		expectBackup(t, s.dir, backup, "0/0/0"+strings.Repeat(missing+"; the backup keeps its good copy", 4))
		s = open(t, cache.Options{Path: s.dir})
		testkit.Eventually(t, "the blobs are missed", func() bool { usage, _ := s.Usage(); return usage.Files == 0 })
		must(t, s.Close())
	}
	expectSame(t, open(t, cache.Options{Path: backup}), want)
}

func TestTheTrashComesBackFromABackup(t *testing.T) {
	t.Parallel()
	s, backup := openWith(t, 5), t.TempDir()
	want := s.describe()
	expectBackup(t, s.dir, backup, "5/0/0")
	must(t, s.Close())
	s = open(t, cache.Options{Path: s.dir, MaxFiles: 2, TrashTime: time.Hour})
	testkit.Eventually(t, "the limit holds", func() bool { usage, _ := s.Usage(); return usage.Files == 2 })
	must(t, s.Close())
	expectBackup(t, s.dir, backup, "0/5/0")
	restored := restore(t, backup, cache.Options{TrashTime: time.Hour})
	testkit.Eventually(t, "the uploads are back", func() bool { return restored.describe() == want })

	must(t, cache.Trash(t.Context(), s.dir, true, func(cache.TrashedBlob) {}))
	expectBackup(t, s.dir, backup, "0/2/3")
}

func TestSlipsAreRefusedWithNothingChanged(t *testing.T) {
	t.Parallel()
	s, other, running, backup, tested := openWith(t, 2), openWith(t, 3), openWith(t, 0), t.TempDir(), t.TempDir()
	must(t, errors.Join(s.Close(), other.Close()))
	older := filepath.Join(t.TempDir(), "older")
	must(t, os.CopyFS(older, os.DirFS(filepath.Join(s.dir, ".drupe"))))
	s = open(t, cache.Options{Path: s.dir})
	must(t, errors.Join(s.put(2, &cache.Claim{Owner: bob}), s.Close()))
	expectBackup(t, s.dir, backup, "3/0/0")
	expectBackup(t, s.dir, tested, "3/0/0")
	must(t, open(t, cache.Options{Path: tested}).Close())
	almond, documents := t.TempDir(), t.TempDir()
	testkit.WriteFile(t, almond, testkit.ShardPath(data(0), ".bin"), data(0), time.Now())
	testkit.WriteFile(t, documents, "letter.txt", data(0), time.Now())

	refuse := func(from, to, mention string) {
		t.Helper()
		watched := to
		if _, err := os.Stat(to); err != nil || to == running.dir || to == filepath.Dir(s.dir) {
			watched = s.dir
		}
		before := snapshot(t, watched)
		_, err := cache.Backup(t.Context(), cache.BackupOptions{From: from, To: to})
		if err == nil || !strings.Contains(err.Error(), mention) || !maps.Equal(before, snapshot(t, watched)) {
			t.Errorf("wanted a refusal with %q and no change, and got %v", mention, err)
		}
	}
	refuse(s.dir, s.dir, "must be apart")
	refuse(s.dir, filepath.Join(s.dir, "backup"), "must be apart")
	refuse(s.dir, filepath.Dir(s.dir), "must be apart")
	if link := filepath.Join(t.TempDir(), "link"); runtime.GOOS != "windows" {
		must(t, os.Symlink(s.dir, link))
		refuse(s.dir, filepath.Join(link, "backup"), "must be apart")
	}
	refuse(backup, s.dir, "swapped")
	refuse(other.dir, backup, "is a backup of")
	refuse(s.dir, running.dir, "is running on")
	refuse(s.dir, documents, "neither an empty folder nor a backup")
	refuse(s.dir, filepath.Join(documents, "unmounted", "backup"), "create or mount it")
	refuse(t.TempDir(), backup, "mounted")
	refuse(almond, t.TempDir(), "never opened")
	refuse(s.dir, tested, "echo > ")
	must(t, os.WriteFile(filepath.Join(tested, ".drupe", "backup"), []byte("\n"), 0o644))
	expectBackup(t, s.dir, tested, "0/3/0")

	must(t, os.Remove(filepath.Join(running.dir, recordlog.Dir, "head")))
	refuse(running.dir, t.TempDir(), "has not written all its records")
	must(t, errors.Join(running.Close(), os.WriteFile(running.StatePath("index.db"), data(0), 0o600)))
	refuse(running.dir, t.TempDir(), "start the server there once")

	must(t, errors.Join(os.RemoveAll(s.StatePath(".")), os.CopyFS(s.StatePath("."), os.DirFS(older))))
	refuse(s.dir, backup, "older than those of the backup")

	// A server has started on the bare mount point, and has been busier than the real store.
	must(t, os.RemoveAll(s.dir))
	s = open(t, cache.Options{Path: s.dir})
	for n := range 20 {
		must(t, s.put(n, &cache.Claim{Owner: bob}))
	}
	refuse(s.dir, backup, "is its volume mounted")
}

func TestAStoppedRunLeavesAUsableFolderAndTheNextGoesOn(t *testing.T) {
	t.Parallel()
	s, backup := openWith(t, 10), t.TempDir()
	ctx, stop := context.WithCancel(t.Context())
	_, err := cache.Backup(ctx, cache.BackupOptions{From: s.dir, To: backup, Progress: func(done, _ cache.Usage) {
		if done.Files == 4 {
			stop()
		}
	}})
	if !errors.Is(err, context.Canceled) {
		t.Fatalf("got %v", err)
	}
	if page, _, err := restore(t, backup, cache.Options{}).List(cache.Query{Owner: &alice, Limit: 10}); len(page) != 4 {
		t.Errorf("Alice has %d blobs: %v", len(page), err)
	}
	expectBackup(t, s.dir, backup, "6/4/0")
}

func TestABusyServerCausesNoFalseAlarm(t *testing.T) {
	t.Parallel()
	s, backup := openWith(t, 20), t.TempDir()
	ctx, stop := context.WithCancel(t.Context())
	var writers sync.WaitGroup
	defer writers.Wait()
	defer stop()
	writers.Go(func() {
		for n := 0; ctx.Err() == nil; n++ {
			err := errors.Join(s.put(20+n, &cache.Claim{Owner: bob}), s.put(n%20, &cache.Claim{Owner: alice, Expires: time.Now().Add(time.Duration(1+n) * time.Hour)}))
			if n >= 10 {
				err = errors.Join(err, s.Release(hash(10+n), bob))
			}
			if err != nil {
				t.Error(err)
			}
		}
	})
	if summary := backUp(t, s.dir, backup); strings.Contains(summary, ";") {
		t.Errorf("got %s", summary)
	}
	_, err := cache.Check(ctx, cache.CheckOptions{Path: s.dir, Missing: func(path string, err error) { t.Errorf("missing %s: %v", path, err) }})
	must(t, err)
	stop()
	restored := open(t, cache.Options{Path: backup})
	count := func(owner *cache.Owner) int {
		page, _, err := restored.List(cache.Query{Owner: owner, Limit: 1000})
		must(t, err)
		return len(page)
	}
	if count(&alice) != 20 || count(nil) != 20+count(&bob) {
		t.Errorf("of %d blobs, %d are Alice's and %d Bob's", count(nil), count(&alice), count(&bob))
	}
}

func TestAFolderOfTheReleasedVersionKeepsItsOwners(t *testing.T) {
	t.Parallel()
	dir, backup := t.TempDir(), t.TempDir()
	must(t, os.CopyFS(dir, os.DirFS("../../testdata/format-2")))
	if summary := backUp(t, dir, backup); strings.Contains(summary, ";") {
		t.Errorf("got %s", summary)
	}
	if page, _, err := open(t, cache.Options{Path: backup}).List(cache.Query{Owner: &bob, Limit: 10}); len(page) != 1 {
		t.Errorf("Bob has %d blobs: %v", len(page), err)
	}
}

func TestManyFilesOfOneShardAndAFileWithNoRecord(t *testing.T) {
	t.Parallel()
	s, backup := openWith(t, 0), t.TempDir()
	for n, count := 0, 0; count < 12; n++ {
		if hash(n)[0] == 0 {
			count++
			must(t, s.put(n, &cache.Claim{Owner: alice}))
		}
	}
	must(t, s.Close())
	testkit.WriteFile(t, s.dir, testkit.ShardPath(data(-1), ".bin"), data(-1), time.Now().Add(-time.Hour))
	expectBackup(t, s.dir, backup, "13/0/0")
	expectBackup(t, s.dir, backup, "0/13/0")
	s, restored := open(t, cache.Options{Path: s.dir}), open(t, cache.Options{Path: backup})
	testkit.Eventually(t, "both have adopted the file", func() bool {
		usage, _ := restored.Usage()
		return usage.Files == 13 && restored.describe() == s.describe()
	})
}

func TestUnsyncedCopyWithNoRecordDoesNotBecomeAnUploadOfTheBackup(t *testing.T) {
	if runtime.GOOS != "linux" {
		t.Skip("only Linux leaves copies unsynced")
	}
	t.Parallel()
	s, backup := openWith(t, 1), t.TempDir()
	must(t, s.Close())
	name := testkit.ShardPath(data(-1), ".bin")
	testkit.WriteFile(t, s.dir, name, data(-1), time.Now().Add(-time.Hour))
	must(t, os.Chmod(filepath.Join(s.dir, name), os.ModeSticky|0o644))
	expectBackup(t, s.dir, backup, "1/0/0")
}

func TestAHalfRebuiltIndexCostsNoOwner(t *testing.T) {
	t.Parallel()
	s := openWith(t, 3)
	want := s.describe()
	must(t, errors.Join(s.Close(), os.Remove(s.StatePath("index.db"))))
	x, err := index.Open(s.StatePath("index.db"), nil)
	must(t, err)
	err = x.Write(func(t index.Tables) (bool, error) { return true, t.PutTotals(index.Totals{Sequence: 1000}) })
	must(t, errors.Join(err, x.Close()))
	expectSame(t, restore(t, s.dir, cache.Options{}), want)
}

func TestOwnersThatTheStoreHasLostStayInTheBackup(t *testing.T) {
	t.Parallel()
	s, backup := openWith(t, 8), t.TempDir()
	must(t, errors.Join(s.put(8, nil), s.put(9, nil), s.put(10, &cache.Claim{Owner: alice})))
	expectBackup(t, s.dir, backup, "11/0/0")
	// Anonymous uploads are no loss, whether of a cached copy or of a blob that its owner then deletes.
	must(t, errors.Join(s.put(9, &cache.Claim{}), s.put(10, &cache.Claim{}), s.Release(hash(10), alice)))
	expectBackup(t, s.dir, backup, "0/11/0")
	for n := range 7 {
		must(t, s.put(n, &cache.Claim{Owner: alice})) // its file is now newer than the backup's record
	}
	must(t, errors.Join(s.Close(), os.Remove(s.StatePath("index.db")), os.RemoveAll(s.StatePath("records"))))
	s = open(t, cache.Options{Path: s.dir})
	must(t, errors.Join(s.put(7, &cache.Claim{Owner: bob}), s.put(11, &cache.Claim{Owner: bob}), s.Close()))
	must(t, os.WriteFile(filepath.Join(backup, ".drupe", "backup"), nil, 0o644))
	for range 2 {
		if _, err := cache.Backup(t.Context(), cache.BackupOptions{From: s.dir, To: backup}); err == nil || !strings.Contains(err.Error(), "owners of 9 of its blobs") {
			t.Fatalf("got %v", err)
		}
	}
	restored := restore(t, backup, cache.Options{})
	for owner, want := range map[cache.Owner]int{alice: 8, bob: 2} {
		if page, _, err := restored.List(cache.Query{Owner: &owner, Limit: 20}); len(page) != want || page[0].Type != "text/x-exact" {
			t.Errorf("owner %d has %v: %v", owner[0], page, err)
		}
	}
	// The cached copy has no anonymous claim that would outlast an uploader's.
	if must(t, errors.Join(restored.put(8, &cache.Claim{Owner: bob}), restored.Release(hash(8), bob))); restored.Holds(hash(8)) {
		t.Error("the cached copy has become an upload")
	}
}
