package cluster

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/drupe-cache/drupe/cache/internal/limit"
)

// A start whose limits differ from the last start's records them in the bucket, as an empty object
// whose name says all. Once the last limits have been applied, the earlier records are
// deleted. So the records tell every node, even after a kill, what a start has changed and is not
// yet done with.

// limits is what a node is set to keep in the bucket.
type limits struct {
	limit.Applied
	// trashTime is how long a blob stays in the trash.
	trashTime time.Duration
}

// loosest returns limits that keep all that either l or other keeps.
func (l limits) loosest(other limits) limits {
	if limit.IsTighter(l.Bytes, other.Bytes) {
		l.Bytes = other.Bytes
	}
	if limit.IsTighter(l.Age, other.Age) {
		l.Age = other.Age
	}
	l.trashTime = max(l.trashTime, other.trashTime)
	return l
}

// limitsRecord is the limits of one start. number orders the records, and needs no clock.
type limitsRecord struct {
	number int64
	limits
	modified time.Time
}

// Two record numbers have a fixed meaning. The records of starts count up from the next.
const (
	// stillRunning is the number of a record which says that a node is running with looser limits
	// than the last start's. While it lasts, what only the tighter limits remove goes to the trash.
	stillRunning = 0
	// neverLimited is the number of a record which says that the bucket may hold blobs that no limit
	// has been applied to, such as another program's or those of a sync.
	neverLimited = 1
)

const (
	// limitsCheckInterval is how often a node compares its limits with the last start's, and
	// stillRunningTime how long the record that it may then write is kept.
	limitsCheckInterval = 5 * time.Minute
	stillRunningTime    = 3 * limitsCheckInterval
	// answerTime is how long nodes with looser limits have to answer the news of a tightening.
	answerTime = 3 * pollInterval
)

func (r limitsRecord) key() string {
	return fmt.Sprintf("%s%012d_%d_%d_%d", limitsPrefix, r.number, r.Bytes, r.Age, r.trashTime)
}

// parseLimitsKey is the reverse of limitsRecord.key. It returns false for any other key.
func parseLimitsKey(key string) (r limitsRecord, ok bool) {
	fields := strings.ReplaceAll(strings.TrimPrefix(key, limitsPrefix), "_", " ")
	_, err := fmt.Sscanf(fields, "%d %d %d %d", &r.number, &r.Bytes, &r.Age, &r.trashTime)
	return r, err == nil && r.key() == key && !strings.Contains(fields, "-")
}

// policy is how a node removes blobs, given its own limits and the bucket's records.
type policy struct {
	// limits is the looser of the node's own and the last start's. A node that still runs with a
	// mistaken limit thus leaves alone what a corrected one brings back.
	limits
	// before is the loosest of the records. What only limits tighter than these remove goes to the trash.
	before limits
	// records is oldest first.
	records []limitsRecord
}

func newPolicy(own limits, records []limitsRecord) *policy {
	p := &policy{limits: own, records: records}
	if len(records) > 0 {
		p.limits, p.before = own.loosest(p.last().limits), p.last().limits
	}
	for _, r := range records {
		p.before = p.before.loosest(r.limits)
	}
	return p
}

// last returns the last start's record, or the zero value if there is none.
func (p *policy) last() limitsRecord {
	if len(p.records) == 0 {
		return limitsRecord{}
	}
	return p.records[len(p.records)-1]
}

// isChanging reports whether the node applies the last start's limits, and that start's change is
// not finished.
func (p *policy) isChanging() bool { return len(p.records) > 1 && p.Applied == p.last().Applied }

// isLoosened reports whether the last start made a limit looser, and its change is not finished.
func (p *policy) isLoosened() bool {
	return slices.ContainsFunc(p.records, func(r limitsRecord) bool {
		return r.number != stillRunning && p.last().AllowsMoreThan(r.Applied)
	})
}

// ownLimits returns the limits in the node's options.
func (n *Node) ownLimits() limits {
	return limits{limit.Applied{Bytes: n.options.MaxBytes, Age: n.options.MaxAge}, n.options.TrashTime}
}

// lastPolicy returns the policy by the records that the trim last read. It sends no request.
func (n *Node) lastPolicy() *policy { return newPolicy(n.ownLimits(), *n.limitsRecords.Load()) }

// readPolicy lists the bucket's records of limits, and returns the policy that follows from them.
func (n *Node) readPolicy(ctx context.Context) (*policy, error) {
	entries, err := n.bucket.ListAll(ctx, limitsPrefix)
	var records []limitsRecord
	for _, entry := range entries {
		if r, ok := parseLimitsKey(entry.Key); ok {
			r.modified = entry.Modified
			records = append(records, r)
		}
	}
	return newPolicy(n.ownLimits(), records), err
}

// recordLimits makes the node's limits the bucket's last, once in the life of the process.
func (n *Node) recordLimits(ctx context.Context) error {
	if n.change.recorded {
		return nil
	}
	p, err := n.readPolicy(ctx)
	if err != nil {
		return err
	}
	missing := p.recordsToWrite(n.ownLimits())
	for _, r := range missing {
		if err := n.bucket.Write(ctx, r.key(), nil); err != nil {
			return err
		}
	}
	n.change.recorded, n.change.warned = true, n.options.Now()
	n.limitsChecked.Store(n.bucket.Now().UnixNano())
	n.adoptPolicy(newPolicy(n.ownLimits(), slices.Concat(p.records, missing)))
	return nil
}

// recordsToWrite returns, in order, the records that a start with these limits adds to the bucket's.
func (p *policy) recordsToWrite(own limits) (missing []limitsRecord) {
	if len(p.records) == 0 && own.Applied != (limit.Applied{}) {
		missing = append(missing, limitsRecord{number: neverLimited})
	}
	if len(p.records) == 0 || p.last().limits != own {
		missing = append(missing, limitsRecord{number: max(p.last().number, neverLimited) + 1, limits: own})
	}
	return missing
}

// recordSync writes the neverLimited record, once for a sync. Whichever node starts next then moves
// what does not fit to the trash.
func (n *Node) recordSync(ctx context.Context) error {
	if n.syncRecorded.Load() {
		return nil
	}
	if err := n.bucket.Write(ctx, limitsRecord{number: neverLimited}.key(), nil); err != nil {
		return err
	}
	n.syncRecorded.Store(true)
	return nil
}

// adoptPolicy makes a policy that has just been read the one that the trim goes by. It has the
// trash looked through if a limit has become looser.
func (n *Node) adoptPolicy(p *policy) {
	c, earlier := &n.change, n.lastPolicy()
	n.limitsRecords.Store(&p.records)
	if p.Applied != earlier.Applied && p.Applied != n.ownLimits().Applied {
		n.options.Log.Warn().Msgf("another node has started with a looser %s or %s, so this node removes blobs only by that; give all nodes the same limits",
			limit.BucketSize, limit.FileAge)
	}
	if p.last().key() != earlier.last().key() {
		c.pass, c.announced = nil, time.Time{}
		c.restoreDue = c.restoreDue || p.isLoosened()
	}
	// The other node may have looked through the trash before this one's last blobs went there.
	if c.justTrashed && p.AllowsMoreThan(earlier.Applied) {
		c.restoreDue = true
	}
	c.justTrashed = false
	if p.Applied != p.last().Applied {
		c.restoreDue, c.pass = false, nil // a node with a tighter limit has started since
	}
}

// forgetEarlierLimits ends a change by deleting the records before the last, but for a recent one of
// a node that is still running with looser limits. If a node may be running with the looser limits of
// a record that would go, it does nothing until that node has had time to say so.
func (n *Node) forgetEarlierLimits(ctx context.Context, p *policy) error {
	var kept, outdated []limitsRecord
	for _, r := range p.records {
		inUse := r.number == stillRunning && r.AllowsMoreThan(p.Applied) && n.bucket.Now().Sub(r.modified) < stillRunningTime
		if inUse || r.key() == p.last().key() {
			kept = append(kept, r)
		} else {
			outdated = append(outdated, r)
		}
	}
	if slices.ContainsFunc(outdated, func(r limitsRecord) bool { return r.number != neverLimited && r.AllowsMoreThan(p.Applied) }) {
		if n.change.announced.IsZero() {
			return n.announceTightening(ctx)
		}
		if n.options.Now().Sub(n.change.announced).Abs() < answerTime {
			return nil
		}
	}
	for _, r := range outdated {
		if _, err := n.bucket.Delete(ctx, r.key()); err != nil {
			return err
		}
	}
	n.change.announced = time.Time{}
	n.limitsRecords.Store(&kept)
	return nil
}

// announceTightening has the other nodes run checkLimits, and the trim run again after answerTime.
func (n *Node) announceTightening(ctx context.Context) error {
	if err := n.publish(journalChange{Tightened: true}).Wait(ctx); err != nil {
		return err
	}
	n.change.announced = n.options.Now()
	time.AfterFunc(answerTime, func() { n.TrimWorker.Trigger() })
	return nil
}

// checkLimits compares the node's limits with the last start's. If that start's are tighter, it
// writes the stillRunning record, and if the trim has not heard of that start, it tells it. It asks
// the bucket only when the journal has told of a tightening, and at each limitsCheckInterval.
func (n *Node) checkLimits(ctx context.Context) error {
	now := n.bucket.Now()
	if now.Sub(time.Unix(0, n.limitsChecked.Load())).Abs() < limitsCheckInterval {
		return nil
	}
	p, err := n.readPolicy(ctx)
	if err != nil {
		return err
	}
	if p.last().key() != n.lastPolicy().last().key() {
		n.policyOutdated.Store(true)
		n.TrimWorker.Trigger()
	}
	if p.AllowsMoreThan(p.last().Applied) {
		if err := n.bucket.Write(ctx, limitsRecord{number: stillRunning, limits: p.limits}.key(), nil); err != nil {
			return err
		}
	}
	n.limitsChecked.Store(now.UnixNano())
	return nil
}
