package check_test

import (
	"crypto/sha256"
	"errors"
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
			Path: dir, Repair: repair,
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
	if usage, _ := store.Usage(); usage != (cache.Usage{Bytes: 100, Files: 1}) {
		t.Errorf("the store counts %+v", usage)
	}
}
