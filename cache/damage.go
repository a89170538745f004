package cache

import (
	"errors"
	"fmt"
	"sync/atomic"

	"github.com/drupe-cache/drupe/cache/internal/blob"
	"github.com/drupe-cache/drupe/cache/internal/disk"
	"github.com/drupe-cache/drupe/cache/internal/index"
)

// errDamaged is the error for a read of a damaged blob.
var errDamaged = fmt.Errorf("%w: its file here is damaged", ErrNotFound)

// damageCounts counts what hashing stored files has found since the start.
type damageCounts struct {
	checkedBytes, checkedFiles, found, healed atomic.Int64
	// signal is the channel of Store.DamageFound.
	signal chan struct{}
}

func (c *damageCounts) add(found, healed int64) {
	c.healed.Add(healed)
	c.found.Add(found)
	if found > 0 {
		select {
		case c.signal <- struct{}{}:
		default:
		}
	}
}

// DamagedBlob is a blob whose file no longer hashes to its name. It keeps its claims, and is not
// served. Committing its bytes, with or without a claim, heals it.
type DamagedBlob struct {
	Hash Hash
	Size int64
	// Owners are the known owners of its claims.
	Owners []Owner
}

// EachDamaged visits the damaged blobs, from the one that was found last, for as long as visit
// returns true. visit may use the store.
func (s *Store) EachDamaged(visit func(DamagedBlob) bool) error {
	for at, more := index.End, true; ; {
		var r *blob.Record
		err := s.view(func(t index.Tables) (err error) {
			at, more = t.LastBefore(index.TableDamaged, at)
			r, err = t.RecordIf(more, index.TableDamaged, at)
			return err
		})
		if err != nil || r == nil || !visit(DamagedBlob{Hash: r.Hash, Size: r.Files[0].Size, Owners: r.Owners()}) {
			return err
		}
	}
}

// DamageFound returns a channel that is signalled when a blob is found damaged.
func (s *Store) DamageFound() <-chan struct{} { return s.damage.signal }

// recheck hashes a blob's file though it seems unmodified, and saves what it finds. It does nothing
// for a blob that is not held. With progress, which is called after each part and may stop it, the
// bytes come from the disk and not from the system's cache.
func (s *Store) recheck(h Hash, progress func(read int64) error) error {
	r, file, stat, err := s.open(h)
	if errors.Is(err, ErrNotFound) {
		return nil
	} else if err != nil {
		return err
	}
	defer file.Close()
	if progress != nil {
		disk.DropPageCache(file, 0, 0)
	}
	_, err = s.verifyNow(r, file, stat, progress)
	return err
}

// saveDamage deals with a served file that does not hash to its name. An upload keeps its claims
// and waits to be healed, and so does the copy of a blob in the bucket. Any other cached copy is
// removed. A file that was never right, or that the blob can do without, is left as a stray.
func (b *batch) saveDamage(r *blob.Record, v verifyResult) error {
	log := b.store.options.Log.With().Str("file", v.path).Logger()
	if r.IsCopy() && disk.IsUnsynced(v.stat) {
		log.Info().Msg("a cached copy that was not synced has wrong bytes, as after a power loss, and is removed")
		return b.remove(r)
	}
	if !r.WasVerified() || len(r.Files) > 1 {
		log.Warn().Msg("a file does not hash to its name; it is left in place and will not be served")
		b.markDirty(b.Reject(v.path, v.stat))
		if len(r.Files) > 1 {
			return b.reconcile(v.hash, nil, nil)
		}
		b.save(r, nil)
		return nil
	}
	damaged := r.WithState(r.State, r.Since)
	if r.State == blob.Held {
		b.damageFound++
		if r.IsCopy() && !v.inBucket {
			log.Warn().Msg("a cached copy is damaged, and is removed")
			return b.remove(r)
		}
		log.Error().Bool("unreadable", v.unreadable).Msg("a blob's file is damaged; it keeps its claims, and is not served until it is healed")
		damaged = b.withState(r, blob.Damaged)
	}
	// Whatever becomes of the record, the file must be hashed before it is served again.
	damaged.Verified, damaged.FileTime = false, disk.ChangeTime(v.stat).UnixNano()
	if v.unreadable {
		damaged.FileTime = 0 // the fault may pass, so the next reader tries again
	}
	b.save(r, damaged)
	return nil
}

// countHealed counts and logs a blob whose bytes are right again, if its old record, which may be
// nil, is that of a damaged one.
func (b *batch) countHealed(old *blob.Record) {
	if old != nil && old.State == blob.Damaged {
		b.healed++
		disk.OutdateSetAside(b.store.root.Root, old)
		b.store.options.Log.Info().Stringer("blob", old.Hash).Msg("a damaged blob is healed")
	}
}

// pruneRejected forgets the rejected files that have changed or are gone.
func (b *batch) pruneRejected() error {
	if pruned, err := b.PruneRejected(b.store.root.Lstat); pruned || err != nil {
		b.markDirty(err)
	}
	return nil
}
