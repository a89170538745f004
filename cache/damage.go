package cache

import (
	"github.com/drupe-cache/drupe/cache/internal/blob"
	"github.com/drupe-cache/drupe/cache/internal/index"
)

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
	return s.eachFromLast(index.TableDamaged, func(r *blob.Record) bool {
		damaged := DamagedBlob{Hash: r.Hash, Size: r.Files[0].Size}
		for _, c := range r.Claims {
			if c.Owner != (Owner{}) {
				damaged.Owners = append(damaged.Owners, c.Owner)
			}
		}
		return visit(damaged)
	})
}

// DamageFound returns a channel that is signalled when a blob is found damaged.
func (s *Store) DamageFound() <-chan struct{} { return s.damageFound }

// eachFromLast visits the records in an ordered table from its end, outside any transaction, for as
// long as visit returns true.
func (s *Store) eachFromLast(table string, visit func(*blob.Record) bool) error {
	for at, more := index.End, true; ; {
		var r *blob.Record
		err := s.view(func(t index.Tables) (err error) {
			if at, more = t.LastBefore(table, at); more {
				r, err = t.RecordAt(table, at)
			}
			return err
		})
		if err != nil || !more || !visit(r) {
			return err
		}
	}
}
