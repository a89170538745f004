package cluster

import (
	"context"
	"fmt"
	"slices"

	"github.com/drupe-cache/drupe/cache/internal/blob"
)

// putClaim runs a put with one claim, and updates made to the claim as it was written.
//
// An owner's latest claim replaces its others, so of two puts that overlap, a short one could
// replace a long one that it never saw. Each writes before it lists, so at least one sees the other,
// and that one writes the longer claim again. keepLonger is blob.Claim.KeepLonger.
func (n *Node) putClaim(ctx context.Context, op *putOp, snap *snapshot, made *claimKey, keepLonger bool) (_ *snapshot, err error) {
	for attempt := range maxPutAttempts {
		for _, c := range snap.claims {
			if keepLonger && c.Owner == made.Owner && !slices.Contains(op.outdated, c) {
				made.Expiry = blob.LaterExpiry(made.Expiry, c.Expiry)
			}
		}
		if attempt > 0 {
			claims := snap.claimsRecord()
			if current, _ := claims.ClaimOf(made.Owner); expiresNoEarlier(current.Expiry, made.Expiry) {
				return snap, nil
			}
			made.Made = n.nextTimestamp(n.options.Now(), claims.Stored)
		}
		op.claims = []claimKey{*made}
		if snap, err = n.put(ctx, op, snap); err != nil {
			return nil, err
		}
	}
	return nil, fmt.Errorf("%w: the claim was replaced each time that it was stored", blob.ErrUnavailable)
}
