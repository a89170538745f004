package chunks

import (
	"fmt"
	"io/fs"

	"github.com/drupe-cache/drupe/cache/internal/blob"
	"github.com/drupe-cache/drupe/cache/internal/disk"
	"github.com/drupe-cache/drupe/internal/bytesize"
)

// quotaGroup names a set of uploads that is limited as one: those of a sender, those of a
// client or, with neither set, a pool. There is one pool for listed senders and one for all
// others.
type quotaGroup struct {
	sender blob.Owner
	client string
	listed bool
}

// isPool reports whether the group is one of the two pools.
func (s quotaGroup) isPool() bool { return s == quotaGroup{listed: s.listed} }

// groupsOf returns the groups that an upload counts in: its pool, and its sender and client
// where they are known.
func groupsOf(sender blob.Owner, client string, listed bool) []quotaGroup {
	groups := []quotaGroup{{listed: listed}}
	for _, own := range []quotaGroup{{sender: sender}, {client: client}} {
		if !own.isPool() {
			groups = append(groups, own)
		}
	}
	return groups
}

// charge adds a change to the usage of each of an upload's groups. The caller holds t.mu.
func (t *Table) charge(u *upload, change blob.Usage) {
	u.charged += change.Bytes
	for _, s := range u.groups {
		if t.used[s] = blob.AddUsage(t.used[s], change); t.used[s] == (blob.Usage{}) {
			delete(t.used, s)
		}
	}
}

// uncharge subtracts an upload from its groups for good. The caller holds t.mu.
func (t *Table) uncharge(u *upload) {
	t.charge(u, blob.Usage{Bytes: -u.charged, Files: -1})
	u.groups = nil
}

// chargeWrite counts new bytes of an upload, or refuses them if one of its groups would
// pass its limit. A sender's quota, if not 0, is such a limit too. Bytes are counted as
// they arrive, since a declared size cannot be trusted.
func (t *Table) chargeWrite(u *upload, bytes, quota int64) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	limit := t.options.MaxBytes
	bytes = min(bytes, u.size-u.charged) // chargeAllocated may have counted them already
	for _, s := range u.groups {
		own := limit / 2
		if s.sender != (blob.Owner{}) && quota > 0 && (own == 0 || quota < own) {
			own = quota
		}
		switch total := t.used[s].Bytes + bytes; {
		case bytes == 0:
		case s.isPool() && limit > 0 && total > limit:
			return fmt.Errorf("%w: unfinished uploads fill their %s", blob.ErrNoSpace, bytesize.Format(limit))
		case !s.isPool() && own > 0 && total > own:
			return fmt.Errorf("%w: those of one key or address may hold %s", ErrUnfinished, bytesize.Format(own))
		}
	}
	t.charge(u, blob.Usage{Bytes: bytes})
	return nil
}

// chargeAllocated counts the disk space that an upload's file takes beyond the bytes
// already counted: the gaps, on a disk without sparse files, and chunks that were cut off
// before a restart.
func (t *Table) chargeAllocated(u *upload, file fs.FileInfo) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if unknown := min(disk.AllocatedBytes(file), u.size) - u.charged; unknown > blockSlack {
		t.charge(u, blob.Usage{Bytes: unknown})
	}
}

// Usage returns the bytes and number of the unfinished uploads.
func (t *Table) Usage() blob.Usage {
	t.mu.Lock()
	defer t.mu.Unlock()
	return blob.AddUsage(t.used[quotaGroup{}], t.used[quotaGroup{listed: true}])
}

// IsIdle reports whether nothing is counted against any sender, client or pool.
func (t *Table) IsIdle() bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	return len(t.used) == 0
}
