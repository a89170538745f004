package cache

import (
	"crypto/rand"
	"crypto/sha256"
	"fmt"
	"sync"
	"time"

	"github.com/drupe-cache/drupe/internal/bytesize"
	"github.com/drupe-cache/drupe/internal/ledger"
)

// How many unfinished uploads there may be.
const (
	maxUnfinished          = 1024
	maxUnfinishedPerSender = 64
)

type uploadKey struct {
	sender Owner
	hash   Hash
}

// share is a group of uploads with bounds of its own: a sender's, a client's or,
// with neither set, all that are listed or all that are not.
type share struct {
	sender Owner
	client string
	listed bool
}

func (s share) isPool() bool { return s == share{listed: s.listed} }

func sharesOf(sender Owner, client string, listed bool) []share {
	shares := []share{{listed: listed}}
	for _, own := range []share{{sender: sender}, {client: client}} {
		if !own.isPool() {
			shares = append(shares, own)
		}
	}
	return shares
}

// tableEntry is the part of an upload that the table's lock guards.
type tableEntry struct {
	// note is as it was last saved.
	note    chunkNote
	shares  []share
	charged int64
	// users counts the chunks under way.
	users int
}

// chunkTable holds the unfinished uploads, and keeps them within bounds.
type chunkTable struct {
	store *Store
	notes *ledger.Ledger[Hash, chunkNote]

	mu      sync.Mutex // guards both maps, and each upload's tableEntry
	uploads map[uploadKey]*unfinished
	used    map[share]Usage
}

func (t *chunkTable) charge(u *unfinished, change Usage) {
	u.charged += change.Bytes
	for _, s := range u.shares {
		if t.used[s] = t.used[s].plus(change); t.used[s] == (Usage{}) {
			delete(t.used, s)
		}
	}
}

// add counts in the upload that a note describes.
func (t *chunkTable) add(name Hash, note chunkNote, shares []share) *unfinished {
	u := &unfinished{
		store: t.store, key: note.key(), size: note.Size, name: name, hasher: sha256.New(),
		frozen: note.Held, touched: note.Held, tableEntry: tableEntry{note: note, shares: shares},
	}
	t.uploads[u.key] = u
	t.charge(u, Usage{Bytes: note.Held.size(), Files: 1})
	return u
}

// forget is false for an upload that has left the table already.
func (t *chunkTable) forget(u *unfinished) bool {
	if t.uploads[u.key] != u {
		return false
	}
	delete(t.uploads, u.key)
	t.charge(u, Usage{Bytes: -u.charged, Files: -1})
	u.shares = nil
	return true
}

func (t *chunkTable) isAbandoned(u *unfinished, now time.Time) bool {
	timeout := t.store.options.ChunkTimeout
	return u.users == 0 && (len(u.note.Held) == 0 || timeout > 0 && now.Sub(time.Unix(0, u.note.LastChunk)) >= timeout)
}

// held also says whether the upload has begun.
func (t *chunkTable) held(sender Owner, h Hash) (spans, bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	u := t.uploads[uploadKey{sender, h}]
	if u == nil || t.isAbandoned(u, t.store.options.Now()) {
		return nil, false
	}
	return u.note.Held, true
}

// join returns a chunk's upload, which the caller must leave. It does not
// replace one that had begun and has ended since, perhaps as a blob.
func (t *chunkTable) join(c Chunk, begun bool) (*unfinished, error) {
	t.sweep()
	t.mu.Lock()
	defer t.mu.Unlock()
	u := t.uploads[uploadKey{c.Sender, c.Hash}]
	if u == nil && begun {
		return nil, errUploadEnded
	}
	if u == nil {
		shares := sharesOf(c.Sender, c.Client, c.Listed)
		for _, s := range shares {
			switch count := t.used[s].Files; {
			case s.isPool() && count >= maxUnfinished:
				return nil, fmt.Errorf("%w: the server has %d unfinished uploads", ErrNoSpace, count)
			case !s.isPool() && count >= maxUnfinishedPerSender:
				return nil, fmt.Errorf("%w: one key or address may have %d", ErrUnfinished, count)
			}
		}
		var name Hash
		_, _ = rand.Read(name[:])
		u = t.add(name, newChunkNote(c), shares)
	}
	if u.size != c.Size {
		return nil, fmt.Errorf("%w: earlier chunks gave the blob %d bytes, and this one %d", ErrChunkMisfit, u.size, c.Size)
	}
	u.users++
	return u, nil
}

func (t *chunkTable) leave(u *unfinished) {
	t.mu.Lock()
	u.users--
	empty := u.users == 0 && len(u.note.Held) == 0 && t.forget(u)
	t.mu.Unlock()
	if empty {
		t.removeFiles(u.name)
	}
}

// grow charges bytes as they arrive, since a declared size is only a claim.
func (t *chunkTable) grow(u *unfinished, bytes, quota int64) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	limit := t.store.options.MaxUnfinishedBytes
	for _, s := range u.shares {
		own := limit / 2
		if s.sender != (Owner{}) && quota > 0 && (own == 0 || quota < own) {
			own = quota
		}
		switch total := t.used[s].Bytes + bytes; {
		case bytes == 0:
		case s.isPool() && limit > 0 && total > limit:
			return fmt.Errorf("%w: unfinished uploads fill their %s", ErrNoSpace, bytesize.Format(limit))
		case !s.isPool() && own > 0 && total > own:
			return fmt.Errorf("%w: those of one key or address may hold %s", ErrUnfinished, bytesize.Format(own))
		}
	}
	t.charge(u, Usage{Bytes: bytes})
	return nil
}

func (t *chunkTable) noteOf(u *unfinished) chunkNote {
	t.mu.Lock()
	defer t.mu.Unlock()
	return u.note
}

// save also makes the name of the upload's file durable, which is in the notes' folder.
func (t *chunkTable) save(u *unfinished, note chunkNote) error {
	if err := t.notes.Put(u.name, note); err != nil {
		return err
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	u.note = note
	return nil
}

func (t *chunkTable) drop(u *unfinished) {
	t.mu.Lock()
	t.forget(u)
	t.mu.Unlock()
	t.removeFiles(u.name)
}

// sweep removes the uploads that have waited too long for a chunk.
func (t *chunkTable) sweep() {
	var names []Hash
	now := t.store.options.Now()
	t.mu.Lock()
	for _, u := range t.uploads {
		if t.isAbandoned(u, now) && t.forget(u) {
			names = append(names, u.name)
		}
	}
	t.mu.Unlock()
	t.removeFiles(names...)
}

func (t *chunkTable) usage() Usage {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.used[share{}].plus(t.used[share{listed: true}])
}
