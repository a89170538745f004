package cache

import (
	"crypto/rand"
	"crypto/sha256"
	"fmt"
	"io/fs"
	"slices"
	"sync"
	"time"

	"github.com/drupe-cache/drupe/internal/bytesize"
	"github.com/drupe-cache/drupe/internal/ledger"
)

const (
	maxUnfinished          = 1024
	maxUnfinishedPerSender = 64

	// An upload that has landed counts toward neither. It is remembered within these bounds.
	maxLanded  = 1024
	landedLife = 30 * time.Minute

	// blockSlack is how much more of the disk than its bytes a file may take before that counts.
	blockSlack = 1 << 20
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
	// landed is set under settling too.
	landed bool
}

func (e *tableEntry) isEmpty() bool { return e.users == 0 && len(e.note.Held) == 0 && !e.landed }

// chunkTable holds the unfinished uploads, and keeps them within bounds.
type chunkTable struct {
	store *Store
	notes *ledger.Ledger[Hash, chunkNote]

	mu      sync.Mutex // guards what follows, and each upload's tableEntry
	uploads map[uploadKey]*unfinished
	used    map[share]Usage
	// landings are the last uploads to land, oldest first. Some may have left the table since.
	landings []*unfinished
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
	t.release(u)
	return true
}

func (t *chunkTable) release(u *unfinished) {
	t.charge(u, Usage{Bytes: -u.charged, Files: -1})
	u.shares = nil
}

func (t *chunkTable) isAbandoned(u *unfinished, now time.Time) bool {
	timeout := t.store.options.ChunkTimeout
	if u.landed {
		timeout = landedLife
	}
	return u.isEmpty() || u.users == 0 && timeout > 0 && now.Sub(time.Unix(0, u.note.LastChunk)) >= timeout
}

func (t *chunkTable) held(sender Owner, h Hash) spans {
	t.mu.Lock()
	defer t.mu.Unlock()
	u := t.uploads[uploadKey{sender, h}]
	if u == nil || u.landed || t.isAbandoned(u, t.store.options.Now()) {
		return nil
	}
	return u.note.Held
}

// admit returns how many bytes a chunk's upload still needs.
func (t *chunkTable) admit(c Chunk) (missing int64, err error) {
	t.sweep()
	t.mu.Lock()
	defer t.mu.Unlock()
	switch u, err := t.find(c); {
	case u == nil:
		return c.Size, err
	case u.landed:
		return 0, nil
	default:
		return u.size - u.charged, nil
	}
}

// find returns neither an upload nor an error for a chunk that may begin one.
func (t *chunkTable) find(c Chunk) (*unfinished, error) {
	if u := t.uploads[uploadKey{c.Sender, c.Hash}]; u != nil && u.size == c.Size {
		return u, nil
	} else if u != nil {
		return nil, fmt.Errorf("%w: earlier chunks gave the blob %d bytes, and this one %d", ErrChunkMisfit, u.size, c.Size)
	}
	for _, s := range sharesOf(c.Sender, c.Client, c.Listed) {
		switch count := t.used[s].Files; {
		case s.isPool() && count >= maxUnfinished:
			return nil, fmt.Errorf("%w: the server has %d unfinished uploads", ErrNoSpace, count)
		case !s.isPool() && count >= maxUnfinishedPerSender:
			return nil, fmt.Errorf("%w: one key or address may have %d", ErrUnfinished, count)
		}
	}
	return nil, nil
}

// join returns a chunk's upload, which the caller must leave.
func (t *chunkTable) join(c Chunk) (*unfinished, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	u, err := t.find(c)
	if err != nil {
		return nil, err
	}
	if u == nil {
		var name Hash
		_, _ = rand.Read(name[:])
		u = t.add(name, newChunkNote(c), sharesOf(c.Sender, c.Client, c.Listed))
	}
	u.users++
	return u, nil
}

func (t *chunkTable) leave(u *unfinished) {
	t.mu.Lock()
	u.users--
	empty := u.isEmpty() && t.forget(u)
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
	bytes = min(bytes, u.size-u.charged) // measure may have charged them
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

// measure charges what a file takes beyond its known bytes: the gaps, on a disk
// without sparse files, and the chunks that were cut before a restart.
func (t *chunkTable) measure(u *unfinished, file fs.FileInfo) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if unknown := min(allocatedBytes(file), u.size) - u.charged; unknown > blockSlack {
		t.charge(u, Usage{Bytes: unknown})
	}
}

func (t *chunkTable) land(u *unfinished) {
	t.mu.Lock()
	t.release(u)
	u.landed, t.landings = true, append(t.landings, u)
	var forgotten []Hash
	if oldest := t.landings[0]; len(t.landings) > maxLanded {
		if t.landings = slices.Delete(t.landings, 0, 1); t.forget(oldest) {
			forgotten = append(forgotten, oldest.name)
		}
	}
	t.mu.Unlock()
	t.removeFiles(forgotten...)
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
