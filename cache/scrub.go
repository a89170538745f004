package cache

import (
	"github.com/drupe-cache/drupe/cache/internal/disk"
	"github.com/drupe-cache/drupe/cache/internal/index"
	"github.com/drupe-cache/drupe/cache/internal/scrub"
)

// startScrub starts hashing the folder's blobs again in the background, if the options ask for that.
func (s *Store) startScrub() {
	if o := &s.options; o.ScrubPeriod > 0 && !o.forSync {
		s.scrubber = scrub.New(scrubStore{s}, scrub.Options{Period: o.ScrubPeriod, Now: o.Now, Log: o.Log})
		s.background.Go(func() { s.scrubber.Run(s.closing) })
	}
}

// scrubStore adapts the Store to scrub.Store, which documents these methods.
type scrubStore struct{ *Store }

func (s scrubStore) Ready() bool    { return s.index.Load().Verified.Load() }
func (s scrubStore) TakeReads() int { return s.throttle.TakeReads() }

func (s scrubStore) Next(from Hash) (next Hash, ok bool, err error) {
	err = s.view(func(t index.Tables) error {
		key, _ := t.Table(index.TableBlobs).Cursor().Seek(from[:])
		ok = copy(next[:], key) > 0
		return nil
	})
	return next, ok, err
}

func (s scrubStore) Check(h Hash, progress func(read int64) error) (found bool, err error) {
	before := s.damage.found.Load()
	err = s.recheck(h, progress)
	return s.damage.found.Load() > before, err
}

// WriteState does without Store.WriteState's syncs and temp file, since a lost state only starts a new pass.
func (s scrubStore) WriteState(name string, data []byte) error {
	path := disk.StateDir + "/" + name
	if err := s.root.WriteFile(path+".draft", data, 0o600); err != nil {
		return err
	}
	return s.root.Rename(path+".draft", path)
}
