package cache

import (
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/drupe-cache/drupe/internal/test/testkit"
)

func TestCheckNamesDamageAndRepairOverwritesNothing(t *testing.T) {
	r := newRig(t, Options{})
	sound, rotten := blobData("sound", 100), blobData("rotten", 50)
	path := testkit.ShardPath(rotten, ".bin")
	r.put(sound, by(alice))
	testkit.WriteFile(t, r.options.Path, "0/0/notes.txt", []byte("a stray"), time.Now())
	check := func(repair bool, want ...Damage) {
		t.Helper()
		var found []Damage
		var total Usage
		read, err := Check(t.Context(), CheckOptions{
			Path: r.options.Path, Repair: repair,
			Found: func(d Damage) { found = append(found, d) }, Progress: func(_, all Usage) { total = all },
		})
		if files := int64(1 + len(want)); err != nil || !slices.Equal(found, want) || read != total || read != (Usage{Bytes: 50 + 50*files, Files: files}) {
			t.Fatalf("read %+v of %+v, and found %+v: %v", read, total, found, err)
		}
	}
	aside := damagedDir + "/" + filepath.Base(path)
	for _, movedTo := range []string{aside, aside + ".copy-2"} {
		r.put(rotten, by(alice))
		must(t, os.WriteFile(filepath.Join(r.options.Path, path), blobData("bit rot", 50), 0o644))
		check(false, Damage{Path: path, Mismatch: true})
		check(true, Damage{Path: path, Mismatch: true, MovedTo: movedTo})
		check(false)
		r.mustLack(rotten)
	}
	if usage, _ := r.Usage(); usage != (Usage{Bytes: 100, Files: 1}) {
		t.Errorf("the store counts %+v", usage)
	}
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
