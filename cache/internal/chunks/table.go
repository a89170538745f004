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
	maxUnfinished          = 1024
	maxUnfinishedPerSender = 64

	// An upload that has landed counts toward neither. It is remembered within these bounds.
	maxFinalized       = 1024
	FinalizedRetention = 30 * time.Minute

	// blockSlack is how much more of the disk than its bytes a file may take before that counts.
	blockSlack = 1 << 20
)

type uploadKey struct {
	sender blob.Owner
	hash   blob.Hash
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

// Table holds the unfinished uploads, and keeps them within bounds.
type Table struct {
	store     Store
	root      *disk.Root
	options   Options
	manifests *ledger.Ledger[blob.Hash, manifest]

	mu      sync.Mutex // guards what follows, and each upload's tableEntry
	uploads map[uploadKey]*upload
	used    map[quotaGroup]blob.Usage
	// finalized are the last uploads to land, oldest first. Some may have left the table since.
	finalized []*upload
}

// add counts in the upload that a note describes.
func (t *Table) add(name blob.Hash, m manifest, groups []quotaGroup) *upload {
	u := &upload{
		table: t, key: m.key(), size: m.Size, name: name, hasher: sha256.New(),
		committed: m.Held, written: m.Held, tableEntry: tableEntry{manifest: m, groups: groups},
	}
	t.uploads[u.key] = u
	t.charge(u, blob.Usage{Bytes: m.Held.size(), Files: 1})
	return u
}

// unregister is false for an upload that has left the table already.
func (t *Table) unregister(u *upload) bool {
	if t.uploads[u.key] != u {
		return false
	}
	delete(t.uploads, u.key)
	t.uncharge(u)
	return true
}

func (t *Table) isAbandoned(u *upload, now time.Time) bool {
	timeout := t.options.Timeout
	if u.finalized {
		timeout = FinalizedRetention
	}
	return u.isEmpty() || u.writers == 0 && timeout > 0 && now.Sub(time.Unix(0, u.manifest.LastChunk)) >= timeout
}

func (t *Table) Held(sender blob.Owner, h blob.Hash) []Span {
	t.mu.Lock()
	defer t.mu.Unlock()
	u := t.uploads[uploadKey{sender, h}]
	if u == nil || u.finalized || t.isAbandoned(u, t.options.Now()) {
		return nil
	}
	return append([]Span(nil), u.manifest.Held...)
}

// missingBytes returns how many bytes a chunk's upload still needs.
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

// find returns neither an upload nor an error for a chunk that may begin one.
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

// acquire returns a chunk's upload, which the caller must leave.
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

func (t *Table) release(u *upload) {
	t.mu.Lock()
	u.writers--
	empty := u.isEmpty() && t.unregister(u)
	t.mu.Unlock()
	if empty {
		t.removeFiles(u.name)
	}
}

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

func (t *Table) manifestOf(u *upload) manifest {
	t.mu.Lock()
	defer t.mu.Unlock()
	return u.manifest
}

// save also makes the name of the upload's file durable, which is in the notes' folder.
func (t *Table) save(u *upload, m manifest) error {
	if err := t.manifests.Put(u.name, m); err != nil {
		return err
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	u.manifest = m
	return nil
}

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
