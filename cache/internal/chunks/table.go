package chunks

import (
	"crypto/rand"
	"crypto/sha256"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/drupe-cache/drupe/cache/internal/blob"
	"github.com/drupe-cache/drupe/cache/internal/disk"
	"github.com/drupe-cache/drupe/internal/ledger"
)

const (
	// maxUnfinished bounds the number of uploads in a pool, and maxUnfinishedPerSender those of
	// one sender or client.
	maxUnfinished          = 1024
	maxUnfinishedPerSender = 64

	// maxFinalized bounds the finalized uploads that are remembered, so that retries can be
	// answered. They count toward neither of the limits above.
	maxFinalized = 1024
	// FinalizedRetention is how long a finalized upload is remembered.
	FinalizedRetention = 30 * time.Minute

	// blockSlack is how much more of the disk than its counted bytes a file may take before
	// chargeAllocated counts the excess.
	blockSlack = 1 << 20
)

// uploadKey identifies an upload. Each sender of a blob has its own, so that one sender's
// wrong bytes spoil no one else's.
type uploadKey struct {
	sender blob.Owner
	hash   blob.Hash
}

// tableEntry is the part of an upload that Table.mu guards.
type tableEntry struct {
	// manifest is the manifest as it was last saved.
	manifest manifest
	groups   []quotaGroup
	// charged is how many bytes the upload counts for in each of its groups.
	charged int64
	// writers counts the chunks under way.
	writers int
	// finalized is set once the file has become a blob. It is written with commitMu held too.
	finalized bool
}

// isEmpty reports whether an upload has no committed bytes and no chunk under way, so that
// dropping it loses nothing.
func (e *tableEntry) isEmpty() bool {
	return e.writers == 0 && len(e.manifest.Held) == 0 && !e.finalized
}

// Table holds the resumable uploads of one storage folder, and keeps them within their
// limits. Its methods may be called concurrently.
type Table struct {
	store     Store
	root      *disk.Root
	options   Options
	manifests *ledger.Ledger[blob.Hash, manifest]

	mu      sync.Mutex // guards what follows, and each upload's tableEntry
	uploads map[uploadKey]*upload
	used    map[quotaGroup]blob.Usage
	// finalized lists the latest finalized uploads, oldest first. Some may have left the table
	// since.
	finalized []*upload
}

// add creates the upload that a manifest describes, and counts it in its groups. The caller
// holds t.mu, unless the table is still being opened.
func (t *Table) add(name blob.Hash, m manifest, groups []quotaGroup) *upload {
	u := &upload{
		table: t, key: m.key(), size: m.Size, name: name, hasher: sha256.New(),
		committed: m.Held, written: m.Held, tableEntry: tableEntry{manifest: m, groups: groups},
	}
	t.uploads[u.key] = u
	t.charge(u, blob.Usage{Bytes: m.Held.size(), Files: 1})
	return u
}

// unregister takes an upload out of the table and its groups, and leaves its files. It
// returns false if the upload had left already. The caller holds t.mu.
func (t *Table) unregister(u *upload) bool {
	if t.uploads[u.key] != u {
		return false
	}
	delete(t.uploads, u.key)
	t.uncharge(u)
	return true
}

// isAbandoned reports whether an upload should be removed, because it is empty or has had
// no chunk for too long. The caller holds t.mu.
func (t *Table) isAbandoned(u *upload, now time.Time) bool {
	timeout := t.options.Timeout
	if u.finalized {
		timeout = FinalizedRetention
	}
	return u.isEmpty() || u.writers == 0 && timeout > 0 && now.Sub(time.Unix(0, u.manifest.LastChunk)) >= timeout
}

// Held returns the durable ranges of a sender's unfinished upload, or nil if there is none.
func (t *Table) Held(sender blob.Owner, h blob.Hash) []Span {
	t.mu.Lock()
	defer t.mu.Unlock()
	u := t.uploads[uploadKey{sender, h}]
	if u == nil || u.finalized || t.isAbandoned(u, t.options.Now()) {
		return nil
	}
	return append([]Span(nil), u.manifest.Held...)
}

// missingBytes returns how many bytes a chunk's upload still needs, or the reason why the
// chunk is refused. It removes abandoned uploads first.
func (t *Table) missingBytes(c Chunk) (missing int64, err error) {
	t.Sweep()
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

// find returns the upload that a chunk belongs to. If there is none, it returns nil and, if
// the limits allow no new upload, an error. The caller holds t.mu.
func (t *Table) find(c Chunk) (*upload, error) {
	if u := t.uploads[uploadKey{c.Sender, c.Hash}]; u != nil && u.size == c.Size {
		return u, nil
	} else if u != nil {
		return nil, fmt.Errorf("%w: earlier chunks gave the blob %d bytes, and this one %d", ErrMisfit, u.size, c.Size)
	}
	for _, s := range groupsOf(c.Sender, c.Client, c.Listed) {
		switch count := t.used[s].Files; {
		case s.isPool() && count >= maxUnfinished:
			return nil, fmt.Errorf("%w: the server has %d unfinished uploads", blob.ErrNoSpace, count)
		case !s.isPool() && count >= maxUnfinishedPerSender:
			return nil, fmt.Errorf("%w: one key or address may have %d", ErrUnfinished, count)
		}
	}
	return nil, nil
}

// acquire returns a chunk's upload, which it creates if need be, and keeps it from being
// swept. The caller must release it.
func (t *Table) acquire(c Chunk) (*upload, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	u, err := t.find(c)
	if err != nil {
		return nil, err
	}
	if u == nil {
		var name blob.Hash
		_, _ = rand.Read(name[:])
		u = t.add(name, newManifest(c), groupsOf(c.Sender, c.Client, c.Listed))
	}
	u.writers++
	return u, nil
}

// release undoes acquire, and removes the upload if it is now empty.
func (t *Table) release(u *upload) {
	t.mu.Lock()
	u.writers--
	empty := u.isEmpty() && t.unregister(u)
	t.mu.Unlock()
	if empty {
		t.removeFiles(u.name)
	}
}

// markFinalized records that an upload has become a blob, so that it no longer counts
// toward the limits. It forgets the oldest finalized upload if there are too many.
func (t *Table) markFinalized(u *upload) {
	t.mu.Lock()
	t.uncharge(u)
	u.finalized, t.finalized = true, append(t.finalized, u)
	var obsolete []blob.Hash
	if oldest := t.finalized[0]; len(t.finalized) > maxFinalized {
		if t.finalized = slices.Delete(t.finalized, 0, 1); t.unregister(oldest) {
			obsolete = append(obsolete, oldest.name)
		}
	}
	t.mu.Unlock()
	t.removeFiles(obsolete...)
}

// manifestOf returns an upload's manifest as it was last saved.
func (t *Table) manifestOf(u *upload) manifest {
	t.mu.Lock()
	defer t.mu.Unlock()
	return u.manifest
}

// save writes an upload's manifest durably. That also makes the name of the upload's file
// durable, since both are in one folder.
func (t *Table) save(u *upload, m manifest) error {
	if err := t.manifests.Put(u.name, m); err != nil {
		return err
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	u.manifest = m
	return nil
}

// drop removes an upload and its files.
func (t *Table) drop(u *upload) {
	t.mu.Lock()
	t.unregister(u)
	t.mu.Unlock()
	t.removeFiles(u.name)
}

// Sweep removes the uploads that have waited too long for a chunk.
func (t *Table) Sweep() {
	var names []blob.Hash
	now := t.options.Now()
	t.mu.Lock()
	for _, u := range t.uploads {
		if t.isAbandoned(u, now) && t.unregister(u) {
			names = append(names, u.name)
		}
	}
	t.mu.Unlock()
	t.removeFiles(names...)
}
