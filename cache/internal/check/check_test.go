package check_test

import (
	"crypto/sha256"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/drupe-cache/drupe/cache"
	"github.com/drupe-cache/drupe/internal/test/testkit"
)

func TestCheckNamesDamageAndRepairOverwritesNothing(t *testing.T) {
	dir := t.TempDir()
	store, err := cache.Open(cache.Options{Path: dir})
	testkit.Must(t, err)
	defer func() { testkit.Must(t, store.Close()) }()
	upload := func(data []byte) {
		w, err := store.Create()
		testkit.Must(t, err)
		defer w.Close()
		_, err = w.Write(data)
		testkit.Must(t, err)
		_, _, err = w.Commit(sha256.Sum256(data), "", &cache.Claim{Owner: cache.Owner{1}})
		testkit.Must(t, err)
	}
	sound, rotten := testkit.Bytes("sound", 100), testkit.Bytes("rotten", 50)
	path := testkit.ShardPath(rotten, ".bin")
	upload(sound)
	testkit.WriteFile(t, dir, "0/0/notes.txt", []byte("a stray"), time.Now())
	check := func(repair bool, want ...cache.Damage) {
		t.Helper()
		var found []cache.Damage
		var total cache.Usage
		read, err := cache.Check(t.Context(), cache.CheckOptions{
			Path: dir, Repair: repair, Missing: func(path string, waiting error) {
				if waiting == nil || path == "" {
					t.Errorf("%s is missing: %v", path, waiting)
				}
			},
			Found: func(d cache.Damage) { found = append(found, d) }, Progress: func(_, all cache.Usage) { total = all },
		})
		if files := int64(1 + len(want)); err != nil || !slices.Equal(found, want) || read != total || read != (cache.Usage{Bytes: 50 + 50*files, Files: files}) {
			t.Fatalf("read %+v of %+v, and found %+v: %v", read, total, found, err)
		}
	}
	aside := "damaged/" + filepath.Base(path)
	for _, movedTo := range []string{aside, aside + ".copy-2"} {
		upload(rotten)
		testkit.Must(t, os.WriteFile(filepath.Join(dir, path), testkit.Bytes("bit rot", 50), 0o644))
		check(false, cache.Damage{Path: path, Mismatch: true})
		check(true, cache.Damage{Path: path, Mismatch: true, MovedTo: movedTo})
		check(false)
		_, getErr := store.Get(sha256.Sum256(rotten))
		if _, err := store.Borrow(sha256.Sum256(rotten)); !errors.Is(getErr, cache.ErrNotFound) || !errors.Is(err, cache.ErrNotFound) {
			t.Fatalf("after the repair, Get gave %v and Borrow %v", getErr, err)
		}
	}
	// The upload that was set aside keeps its claim and its room until it is healed.
	if usage, _ := store.Usage(); usage != (cache.Usage{Bytes: 150, Files: 2}) {
		t.Errorf("the store counts %+v", usage)
	}
}

func TestOnlyUploadsThatSomeoneMissesAreNamed(t *testing.T) {
	dir, clock := t.TempDir(), testkit.NewClock()
	clock.Advance(time.Since(clock.Now()) - time.Hour)
	store, err := cache.Open(cache.Options{Path: dir, Now: clock.Now})
	testkit.Must(t, err)
	paths := map[string]string{}
	for name, claim := range map[string]*cache.Claim{"upload": {}, "blocked": {}, "expired": {Expires: clock.Now().Add(time.Minute)}, "copy": nil} {
		w, err := store.Create()
		testkit.Must(t, err)
		_, err = w.Write([]byte(name))
		testkit.Must(t, err)
		_, _, err = w.Commit(w.Sum(), "", claim)
		testkit.Must(t, errors.Join(err, w.Close()))
		files, _ := fs.Glob(os.DirFS(dir), testkit.ShardPath([]byte(name), "*"))
		paths[name] = files[0]
	}
	testkit.Must(t, store.Close())
	testkit.WriteFile(t, dir, ".drupe/blocks/"+testkit.Hex([]byte("blocked")), nil, time.Now())
	for _, path := range paths {
		testkit.Must(t, os.Remove(filepath.Join(dir, path)))
	}
	// Either of the two copies of the records is enough.
	for _, away := range []string{"records", "index.db"} {
		testkit.Must(t, os.Rename(store.StatePath(away), store.StatePath("away")))
		var missing []string
		_, err := cache.Check(t.Context(), cache.CheckOptions{Path: dir, Missing: func(path string, _ error) { missing = append(missing, path) }})
		if err != nil || !slices.Equal(missing, []string{paths["upload"]}) {
			t.Errorf("without %s, found %q: %v", away, missing, err)
		}
		testkit.Must(t, os.Rename(store.StatePath("away"), store.StatePath(away)))
	}
}

func TestAHealedUploadThatLosesItsFileIsMissing(t *testing.T) {
	data := testkit.Bytes("rotten", 50)
	h, claim := cache.Hash(sha256.Sum256(data)), &cache.Claim{Owner: cache.Owner{1}}
	upload := func(w *cache.Writer) error { _, _, err := w.Commit(h, "", claim); return err }
	for _, heal := range []func(*cache.Writer) error{upload, func(w *cache.Writer) error { return w.Heal(h) }} {
		dir := t.TempDir()
		store, err := cache.Open(cache.Options{Path: dir})
		testkit.Must(t, err)
		write := func(commit func(*cache.Writer) error) {
			w, err := store.Create()
			testkit.Must(t, err)
			_, err = w.Write(data)
			testkit.Must(t, errors.Join(err, commit(w), w.Close()))
		}
		expect := func(wantWaiting bool) {
			t.Helper()
			var waiting []bool
			_, err := cache.Check(t.Context(), cache.CheckOptions{Path: dir, Repair: true, Missing: func(_ string, err error) { waiting = append(waiting, err != nil) }})
			if err != nil || !slices.Equal(waiting, []bool{wantWaiting}) {
				t.Errorf("waiting is %v: %v", waiting, err)
			}
		}
		file := filepath.Join(dir, testkit.ShardPath(data, ".bin"))
		write(upload)
		testkit.Must(t, os.WriteFile(file, testkit.Bytes("bit rot", 50), 0o644))
		expect(true)
		_, _ = store.Get(h) // the store now sees that the file is gone
		expect(true)
		write(heal)
		testkit.Must(t, os.Remove(file))
		_, _ = store.Get(h)
		testkit.Must(t, store.Close())
		expect(false)
	}
}
