package cache

import (
	"bytes"
	"cmp"
	"crypto/sha256"
	"runtime"

	"github.com/drupe-cache/drupe/cache/internal/blob"
	"github.com/drupe-cache/drupe/cache/internal/pending"
	"github.com/drupe-cache/drupe/internal/media"
)

// KeepCopy stores a small blob from memory as a cached copy, without making its readers wait for the
// disk. It returns ErrMismatch if data does not have the hash h. Otherwise it calls answer once, and
// then writes the bytes. If storing has fallen behind, it first waits.
//
// From the call of answer on, the store's methods see the copy, unless it cannot be kept, which is
// logged. The copy is not synced, and a crash may lose it. declaredType is only a hint. object is the
// blob in the bucket, or nil if the bytes came from elsewhere.
func (s *Store) KeepCopy(h Hash, data []byte, declaredType string, object *Object, answer func(Info)) error {
	if sha256.Sum256(data) != h {
		return ErrMismatch
	}
	head := data[:min(len(data), media.HeadSize)]
	in := &blob.Incoming{Hash: h, Size: int64(len(data)), TypeIsGuess: true, FromBucket: object != nil}
	known, err := s.findAny(h)
	if known != nil {
		in.Head = bytes.Clone(head) // its type may depend on them
	}
	var info Info
	if object != nil {
		info = object.Describe(head)
		in.MediaType = info.Type
	} else {
		in.MediaType = media.ChooseType(declaredType, head)
		info = s.describeCopy(in, known)
	}
	var queued *pending.Copy
	if err == nil && (object == nil || !object.Oversized) {
		queued, err = s.reserveCopy(in)
	}
	answer(info)
	if queued == nil {
		s.logNotKept(h, err)
		return nil
	}
	runtime.Gosched() // so that the answer goes first if there is only one core
	if in.Path, in.Unsynced, err = s.root.WriteUnsynced(data); err != nil {
		s.logNotKept(h, err)
		s.pending.Drop(queued)
		return nil
	}
	s.pending.Add(queued)
	return nil
}

// describeCopy returns the Info that a copy will have once it is stored. known is the blob's record, or
// nil. If that is of an upload whose file is damaged or missing, the copy takes the file's place.
func (s *Store) describeCopy(in *blob.Incoming, known *blob.Record) Info {
	now := s.options.Now()
	r := blob.Record{Hash: in.Hash, Stored: now.UnixNano(), MediaType: in.MediaType, Files: []blob.File{{Size: in.Size}}}
	if known != nil && !known.IsCopy() && known.State != blob.Trashed && !s.hasEnded(known, now) {
		r.Stored, r.Claims, r.MediaType = known.Stored, known.Claims, in.TypeAfter(*known)
	}
	return s.info(&r)
}

// reserveCopy checks that a copy may be written, and enters it in the queue of pending ones. It
// returns nil with no error if another caller is storing the same blob.
func (s *Store) reserveCopy(in *blob.Incoming) (*pending.Copy, error) {
	if !s.limits.disk.Allows(Usage{Bytes: in.Size}) {
		return nil, ErrTooLarge
	}
	if err := s.root.MakeFreeSpace(in.Size); err != nil {
		return nil, err
	}
	// The wait is here and not in the queue, where each group would wait in turn and hold up readers.
	if err := s.awaitIndex(); err != nil {
		return nil, err
	}
	return s.pending.Reserve(in)
}

// storeCopies stores a group of pending copies in one batch, and evicts for them.
func (s *Store) storeCopies(group []*pending.Copy) {
	refusals := make([]error, len(group))
	// The sieve spares only the last, or a large group could push out the blobs that are being read.
	added, failure := s.addAndTrimNow(group[len(group)-1].Hash, func(b *batch) error {
		for i, c := range group {
			if c.FromBucket {
				refusals[i] = b.putLocalCopy(*c.Incoming)
			} else {
				_, _, refusals[i] = b.put(c.Incoming)
			}
		}
		return nil
	})
	if added {
		s.logFailure(failure, "cannot evict for cached copies")
		failure = nil
	}
	for i, c := range group {
		if err := cmp.Or(refusals[i], failure); err != nil {
			_ = s.root.Remove(c.Path)
			s.logNotKept(c.Hash, err)
		} else {
			s.options.Log.Debug().Stringer("blob", c.Hash).Int64("size", c.Size).Msg("kept a copy")
		}
	}
}

// logNotKept logs why a copy is not stored, unless err is nil.
func (s *Store) logNotKept(h Hash, err error) {
	if err != nil {
		s.options.Log.Info().Stringer("blob", h).Err(err).Msg("a fetched blob was served but not kept")
	}
}
