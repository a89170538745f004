package backup

import (
	"context"
	"fmt"
	"path/filepath"
	"slices"
	"time"

	"github.com/drupe-cache/drupe/cache/internal/blob"
	"github.com/drupe-cache/drupe/cache/internal/inspect"
	"github.com/drupe-cache/drupe/cache/internal/recordlog"
)

// This file keeps the backup's claims on blobs that the source has adopted. A server that has lost
// its index and its record log gives each file an anonymous claim, dated by the file's mtime. The
// backup then has the only record of the owners, and of which blobs are cached copies.

// mayBeAdopted reports whether the source's record has an anonymous claim, and lacks what the
// backup's record knows: an owner whose claim is in force, or that the blob is a cached copy.
func mayBeAdopted(record, kept *blob.Record) bool {
	if record == nil || kept == nil || kept.State == blob.Deleted {
		return false
	}
	_, isAnonymous := record.ClaimOf(blob.Owner{})
	return isAnonymous && (kept.IsCopy() || slices.ContainsFunc(kept.Claims, func(c blob.StoredClaim) bool {
		_, found := record.ClaimOf(c.Owner)
		return !found && !c.Expired(time.Now())
	}))
}

// isAdopted is mayBeAdopted for an anonymous claim that no upload can have made. The claim is no
// newer than the backup's record, and yet is not in it.
func isAdopted(record, kept *blob.Record) bool {
	if !mayBeAdopted(record, kept) {
		return false
	}
	claim, _ := record.ClaimOf(blob.Owner{})
	earlier, found := kept.ClaimOf(blob.Owner{})
	latest := max(kept.Stored, kept.FileTime)
	return (!found || earlier.Made != claim.Made) && claim.Made <= latest && latest < time.Now().Add(blob.MaxClockAhead).UnixNano()
}

// hasAdopted reports whether the source has adopted any blob of the backup. It looks at most once.
func (r *run) hasAdopted(ctx context.Context) (bool, error) {
	if r.adopted > 0 || r.searched {
		return r.adopted > 0 || r.foundAdopted, nil
	}
	r.searched = true
	source, err := openSource(r.From)
	if err != nil {
		return false, err
	}
	defer source.Close()
	err = source.EachShard(ctx, func(s *inspect.Shard) error {
		records, err := recordlog.Read(filepath.Join(r.target.Name(), recordlog.Dir), s.Number)
		for h, kept := range records {
			r.foundAdopted = r.foundAdopted || isAdopted(s.Records[h], kept)
		}
		return err
	})
	return r.foundAdopted, err
}

// withKeptClaims returns the source's record of a blob, or nil. If the blob was adopted, the record
// gets the backup's type and claims, as well as the claims that have been made since.
func (c *shardCopy) withKeptClaims(ctx context.Context, h blob.Hash) (*blob.Record, error) {
	record, kept := c.shard.Records[h], c.records[h]
	isCertain := isAdopted(record, kept)
	if !isCertain {
		// An anonymous upload and an owner's delete leave the same record, so the other blobs decide.
		if !mayBeAdopted(record, kept) || kept.IsCopy() {
			return record, nil
		}
		if found, err := c.hasAdopted(ctx); err != nil || !found {
			return record, err
		}
	}
	merged := *record
	if merged.Claims = kept.Claims; kept.WasVerified() {
		merged.MediaType, merged.Verified = kept.MediaType, true
	}
	for _, claim := range record.Claims {
		if claim.Owner != (blob.Owner{}) || !isCertain {
			merged.PutClaim(claim)
		}
	}
	if merged.IsCopy() && merged.State == blob.Trashed {
		merged.State = blob.Deleted // a cached copy has no place in the trash
	}
	c.adopted++
	return &merged, nil
}

// errAdopted tells the operator what the source has lost, and how to get it back.
func (r *run) errAdopted() error {
	return fmt.Errorf("%[1]s has lost the owners of %[3]d of its blobs, or that they are cached copies; the backup keeps that, and is otherwise up to date.\n"+
		"To get it back, stop the server and run this backup once more. Then move %[1]s away, run cp -a %[2]s %[1]s, and start the server.\n"+
		"To do without it, back up to a new folder", filepath.Clean(r.From), filepath.Clean(r.To), r.adopted)
}
