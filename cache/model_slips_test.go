package cache

import (
	"errors"
	"os"
	"path/filepath"
	"time"

	"pgregory.net/rapid"

	"github.com/drupe-cache/drupe/cache/internal/recordlog"
)

// slips are the model test's actions that an operator or a disk takes behind the store's back.
type slips struct {
	r       *rig
	m       *model
	anyBlob *rapid.Generator[[]byte]
	// aside is a folder for the shards while they are away, and olderIndex the index at an earlier stop.
	aside      string
	olderIndex []byte
}

// restartLater is a restart that takes time, as real ones do. New blobs are then dated after those in
// the trash too.
func (r *rig) restartLater(whileStopped ...func()) {
	r.clock.Advance(time.Millisecond)
	r.restart(whileStopped...)
}

// flipBytes changes a few of a file's bytes that are not zero, since most of an index is unused.
func flipBytes(t *rapid.T, path string) {
	contents, err := os.ReadFile(path)
	must(t, err)
	var used []int
	for i, b := range contents {
		if b != 0 {
			used = append(used, i)
		}
	}
	// Hashes and times differ from run to run, so the number of draws must not depend on the contents.
	for _, at := range rapid.SliceOfN(rapid.Uint32(), 1, 8).Draw(t, "offsets") {
		if at *= 2654435761; len(used) > 0 {
			contents[used[int(at>>8)%len(used)]] ^= 1 << (at % 8)
		}
	}
	must(t, os.WriteFile(path, contents, 0o600))
}

// restart stops the store, does something to its index or its record log, and starts it again.
// Only losing both may change what it holds.
func (s *slips) restart(t *rapid.T) {
	r := s.r
	records := filepath.Join(r.options.Path, recordlog.Dir)
	r.cleanUp()
	r.restartLater(func() {
		current, err := os.ReadFile(r.indexPath())
		must(t, err)
		switch rapid.SampledFrom([]string{"none", "no index", "flipped index", "older index", "no log", "flipped log", "neither"}).Draw(t, "slip") {
		case "no index":
			must(t, os.Remove(r.indexPath()))
		case "flipped index":
			flipBytes(t, r.indexPath())
		case "older index":
			must(t, os.WriteFile(r.indexPath(), s.olderIndex, 0o600))
		case "no log":
			must(t, os.RemoveAll(records))
		case "flipped log":
			files, _ := filepath.Glob(records + "/*")
			flipBytes(t, files[rapid.IntRange(0, 99).Draw(t, "file")%len(files)])
		case "neither":
			if len(s.m.trash) == 0 { // whose order would be lost
				must(t, errors.Join(os.Remove(r.indexPath()), os.RemoveAll(records)))
				s.m.forgetOwners()
				s.m.startWith(r.options) // copies are now uploads, and have their age limit
				current = nil
			}
		}
		s.olderIndex = current
	})
	r.cleanUp()
}

// moveShards moves every shard's folder from one folder to another.
func moveShards(t testingT, from, to string) {
	shards, _ := filepath.Glob(filepath.Join(from, "?"))
	for _, shard := range shards {
		must(t, os.Rename(shard, filepath.Join(to, filepath.Base(shard))))
	}
}

// loseShards starts the store with its shards away, has Alice delete a blob, and brings them back.
func (s *slips) loseShards(t *rapid.T) {
	r, data := s.r, s.anyBlob.Draw(t, "blob")
	r.cleanUp()
	r.restartLater(func() { moveShards(t, r.options.Path, s.aside) })
	r.expect()
	for _, b := range s.m.queue {
		b.trashed = time.Time{} // a record has one time for its state, which is now that of going missing
	}
	want := s.m.release(data, alice)
	if errors.Is(want, ErrNotOwner) {
		want = ErrNotFound
	}
	wantErr(t, r.Release(hashOf(data), alice), want)
	if rapid.Bool().Draw(t, "while stopped") {
		r.restartLater(func() { moveShards(t, s.aside, r.options.Path) })
	} else {
		moveShards(t, s.aside, r.options.Path)
		r.awaitMaintenance() // a cleanup may have seen half of the move
		r.cleanUp()
		r.awaitMaintenance()
	}
	r.cleanUp()
}

// damageFile changes a byte of a held blob's file, checks that the blob is not served, and heals it.
func (s *slips) damageFile(t *rapid.T) {
	r, data := s.r, s.anyBlob.Draw(t, "blob")
	b := s.m.find(data)
	if b == nil || len(data) == 0 {
		t.Skip("there is no such file")
	}
	if silent := rapid.Bool().Draw(t, "keeps its mtime"); silent {
		r.rot(data, 0)
		must(t, r.recheck(hashOf(data), nil))
	} else {
		r.rot(data, -time.Minute)
		r.restartLater()
	}
	r.mustLack(data)
	b.trashed = time.Time{}
	if isCopy(b) {
		s.m.remove(b)
		return
	}
	if rapid.Bool().Draw(t, "restart") {
		r.restartLater()
		r.mustLack(data)
	}
	r.put(data, nil)
}
