package chunks

import (
	"fmt"
	"io/fs"

	"github.com/drupe-cache/drupe/cache/internal/blob"
	"github.com/drupe-cache/drupe/cache/internal/disk"
	"github.com/drupe-cache/drupe/internal/bytesize"
)

// quotaGroup is a group of uploads with bounds of its own: a sender's, a client's or,
// with neither set, all that are listed or all that are not.
type quotaGroup struct {
	sender blob.Owner
	client string
	listed bool
}

func (s quotaGroup) isPool() bool { return s == quotaGroup{listed: s.listed} }

func groupsOf(sender blob.Owner, client string, listed bool) []quotaGroup {
	groups := []quotaGroup{{listed: listed}}
	for _, own := range []quotaGroup{{sender: sender}, {client: client}} {
		if !own.isPool() {
			groups = append(groups, own)
		}
	}
	return groups
}

func (t *Table) charge(u *upload, change blob.Usage) {
	u.charged += change.Bytes
	for _, s := range u.groups {
		if t.used[s] = blob.AddUsage(t.used[s], change); t.used[s] == (blob.Usage{}) {
			delete(t.used, s)
		}
	}
}

func (t *Table) uncharge(u *upload) {
	t.charge(u, blob.Usage{Bytes: -u.charged, Files: -1})
	u.groups = nil
}

// chargeWrite charges bytes as they arrive, since a declared size is only a claim.
func (t *Table) chargeWrite(u *upload, bytes, quota int64) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	limit := t.options.MaxBytes
	bytes = min(bytes, u.size-u.charged) // measure may have charged them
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

// chargeAllocated charges what a file takes beyond its known bytes: the gaps, on a disk
// without sparse files, and the chunks that were cut before a restart.
func (t *Table) chargeAllocated(u *upload, file fs.FileInfo) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if unknown := min(disk.AllocatedBytes(file), u.size) - u.charged; unknown > blockSlack {
		t.charge(u, blob.Usage{Bytes: unknown})
	}
}

func (t *Table) Usage() blob.Usage {
	t.mu.Lock()
	defer t.mu.Unlock()
	return blob.AddUsage(t.used[quotaGroup{}], t.used[quotaGroup{listed: true}])
}
