package cache

import (
	"crypto/rand"
	"crypto/sha256"
	"fmt"
	"io/fs"
	"slices"
	"sync"
	"time"

	"github.com/drupe-cache/drupe/cache/internal/blob"
	"github.com/drupe-cache/drupe/cache/internal/disk"
	"github.com/drupe-cache/drupe/internal/bytesize"
	"github.com/drupe-cache/drupe/internal/ledger"
)

const (
	maxUnfinished          = 1024
	maxUnfinishedPerSender = 64

	// An upload that has landed counts toward neither. It is remembered within these bounds.
	maxFinalized       = 1024
	finalizedRetention = 30 * time.Minute

	// blockSlack is how much more of the disk than its bytes a file may take before that counts.
	blockSlack = 1 << 20
)

type uploadKey struct {
	sender Owner
	hash   Hash
}

// quotaGroup is a group of uploads with bounds of its own: a sender's, a client's or,
// with neither set, all that are listed or all that are not.
type quotaGroup struct {
	sender Owner
	client string
	listed bool
}

func (s quotaGroup) isPool() bool { return s == quotaGroup{listed: s.listed} }

func groupsOf(sender Owner, client string, listed bool) []quotaGroup {
	groups := []quotaGroup{{listed: listed}}
	for _, own := range []quotaGroup{{sender: sender}, {client: client}} {
		if !own.isPool() {
			groups = append(groups, own)
		}
	}
	return groups
}

// tableEntry is the part of an upload that the table's lock guards.
type tableEntry struct {
	// manifest is as it was last saved.
	manifest manifest
	groups   []quotaGroup
	charged  int64
	// writers counts the chunks under way.
	writers int
	// finalized is set under settling too.
	finalized bool
}

func (e *tableEntry) isEmpty() bool {
	return e.writers == 0 && len(e.manifest.Held) == 0 && !e.finalized
}

// chunkTable holds the unfinished uploads, and keeps them within bounds.
type chunkTable struct {
	store     *Store
	manifests *ledger.Ledger[Hash, manifest]

	mu      sync.Mutex // guards what follows, and each upload's tableEntry
	uploads map[uploadKey]*chunkedUpload
	used    map[quotaGroup]Usage
	// finalized are the last uploads to land, oldest first. Some may have left the table since.
	finalized []*chunkedUpload
}

func (t *chunkTable) charge(u *chunkedUpload, change Usage) {
	u.charged += change.Bytes
	for _, s := range u.groups {
		if t.used[s] = blob.AddUsage(t.used[s], change); t.used[s] == (Usage{}) {
			delete(t.used, s)
		}
	}
}

// add counts in the upload that a note describes.
func (t *chunkTable) add(name Hash, m manifest, groups []quotaGroup) *chunkedUpload {
	u := &chunkedUpload{
		store: t.store, key: m.key(), size: m.Size, name: name, hasher: sha256.New(),
		committed: m.Held, written: m.Held, tableEntry: tableEntry{manifest: m, groups: groups},
	}
	t.uploads[u.key] = u
	t.charge(u, Usage{Bytes: m.Held.size(), Files: 1})
	return u
}

// unregister is false for an upload that has left the table already.
func (t *chunkTable) unregister(u *chunkedUpload) bool {
	if t.uploads[u.key] != u {
		return false
	}
	delete(t.uploads, u.key)
	t.uncharge(u)
	return true
}

func (t *chunkTable) uncharge(u *chunkedUpload) {
	t.charge(u, Usage{Bytes: -u.charged, Files: -1})
	u.groups = nil
}

func (t *chunkTable) isAbandoned(u *chunkedUpload, now time.Time) bool {
	timeout := t.store.options.ChunkTimeout
	if u.finalized {
		timeout = finalizedRetention
	}
	return u.isEmpty() || u.writers == 0 && timeout > 0 && now.Sub(time.Unix(0, u.manifest.LastChunk)) >= timeout
}

func (t *chunkTable) held(sender Owner, h Hash) spans {
	t.mu.Lock()
	defer t.mu.Unlock()
	u := t.uploads[uploadKey{sender, h}]
	if u == nil || u.finalized || t.isAbandoned(u, t.store.options.Now()) {
		return nil
	}
	return u.manifest.Held
}

// admit returns how many bytes a chunk's upload still needs.
func (t *chunkTable) admit(c Chunk) (missing int64, err error) {
	t.sweep()
	t.mu.Lock()
	defer t.mu.Unlock()
	switch u, err := t.find(c); {
	case u == nil:
		return c.Size, err
	case u.finalized:
		return 0, nil
	default:
		return u.size - u.charged, nil
	}
}

// find returns neither an upload nor an error for a chunk that may begin one.
func (t *chunkTable) find(c Chunk) (*chunkedUpload, error) {
	if u := t.uploads[uploadKey{c.Sender, c.Hash}]; u != nil && u.size == c.Size {
		return u, nil
	} else if u != nil {
		return nil, fmt.Errorf("%w: earlier chunks gave the blob %d bytes, and this one %d", ErrChunkMisfit, u.size, c.Size)
	}
	for _, s := range groupsOf(c.Sender, c.Client, c.Listed) {
		switch count := t.used[s].Files; {
		case s.isPool() && count >= maxUnfinished:
			return nil, fmt.Errorf("%w: the server has %d unfinished uploads", ErrNoSpace, count)
		case !s.isPool() && count >= maxUnfinishedPerSender:
			return nil, fmt.Errorf("%w: one key or address may have %d", ErrUnfinished, count)
		}
	}
	return nil, nil
}

// acquire returns a chunk's upload, which the caller must leave.
func (t *chunkTable) acquire(c Chunk) (*chunkedUpload, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	u, err := t.find(c)
	if err != nil {
		return nil, err
	}
	if u == nil {
		var name Hash
		_, _ = rand.Read(name[:])
		u = t.add(name, newManifest(c), groupsOf(c.Sender, c.Client, c.Listed))
	}
	u.writers++
	return u, nil
}

func (t *chunkTable) release(u *chunkedUpload) {
	t.mu.Lock()
	u.writers--
	empty := u.isEmpty() && t.unregister(u)
	t.mu.Unlock()
	if empty {
		t.removeFiles(u.name)
	}
}

// chargeWrite charges bytes as they arrive, since a declared size is only a claim.
func (t *chunkTable) chargeWrite(u *chunkedUpload, bytes, quota int64) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	limit := t.store.options.MaxUnfinishedBytes
	bytes = min(bytes, u.size-u.charged) // measure may have charged them
	for _, s := range u.groups {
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

// chargeAllocated charges what a file takes beyond its known bytes: the gaps, on a disk
// without sparse files, and the chunks that were cut before a restart.
func (t *chunkTable) chargeAllocated(u *chunkedUpload, file fs.FileInfo) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if unknown := min(disk.AllocatedBytes(file), u.size) - u.charged; unknown > blockSlack {
		t.charge(u, Usage{Bytes: unknown})
	}
}

func (t *chunkTable) markFinalized(u *chunkedUpload) {
	t.mu.Lock()
	t.uncharge(u)
	u.finalized, t.finalized = true, append(t.finalized, u)
	var obsolete []Hash
	if oldest := t.finalized[0]; len(t.finalized) > maxFinalized {
		if t.finalized = slices.Delete(t.finalized, 0, 1); t.unregister(oldest) {
			obsolete = append(obsolete, oldest.name)
		}
	}
	t.mu.Unlock()
	t.removeFiles(obsolete...)
}

func (t *chunkTable) manifestOf(u *chunkedUpload) manifest {
	t.mu.Lock()
	defer t.mu.Unlock()
	return u.manifest
}

// save also makes the name of the upload's file durable, which is in the notes' folder.
func (t *chunkTable) save(u *chunkedUpload, m manifest) error {
	if err := t.manifests.Put(u.name, m); err != nil {
		return err
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	u.manifest = m
	return nil
}

func (t *chunkTable) drop(u *chunkedUpload) {
	t.mu.Lock()
	t.unregister(u)
	t.mu.Unlock()
	t.removeFiles(u.name)
}

// sweep removes the uploads that have waited too long for a chunk.
func (t *chunkTable) sweep() {
	var names []Hash
	now := t.store.options.Now()
	t.mu.Lock()
	for _, u := range t.uploads {
		if t.isAbandoned(u, now) && t.unregister(u) {
			names = append(names, u.name)
		}
	}
	t.mu.Unlock()
	t.removeFiles(names...)
}

func (t *chunkTable) usage() Usage {
	t.mu.Lock()
	defer t.mu.Unlock()
	return blob.AddUsage(t.used[quotaGroup{}], t.used[quotaGroup{listed: true}])
}
