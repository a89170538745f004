package upstream

import (
	"cmp"
	"errors"
	"sync"
	"time"

	"github.com/drupe-cache/drupe/cache"
	"github.com/drupe-cache/drupe/internal/pause"
)

const (
	// maxHeals is how many damaged blobs are fetched at once.
	maxHeals = 4
	// The wait before a blob is tried again doubles from minHealWait to maxHealWait.
	minHealWait, maxHealWait = 2 * time.Second, time.Hour
	// roundPause is the least time between two rounds, since each reads the whole list of damaged
	// blobs.
	roundPause = 500 * time.Millisecond
	// maxHealRecords bounds the blobs that have a back-off of their own.
	maxHealRecords = 10000
	// maxHealWarnings bounds the blobs that the log names until no blob is damaged any more.
	maxHealWarnings = 100
)

// healer decides when each of the store's damaged blobs is fetched again: at the start, when it is
// found, and then with back-off. Fetcher.heal does the fetching.
type healer struct {
	fetcher *Fetcher
	slots   chan struct{}
	// maxRecords is maxHealRecords, which a test lowers.
	maxRecords int
	// records has the maxRecords blobs that were found last. All others share the back-off of rest.
	// Only run's goroutine uses the two.
	records map[cache.Hash]*healRecord
	rest    healRecord

	mu sync.Mutex // guards warnings, and the fields of each healRecord in records
	// warnings counts the blobs whose first try has failed, since there last was no damaged blob.
	warnings int
}

// healRecord is the back-off of one damaged blob.
type healRecord struct {
	failures int
	due      time.Time
	running  bool
}

// backOff counts a failure, and sets the time of the next try.
func (r *healRecord) backOff() {
	r.due = time.Now().Add(min(minHealWait<<min(r.failures, 16), maxHealWait))
	r.failures++
}

func newHealer(f *Fetcher) *healer {
	return &healer{fetcher: f, slots: make(chan struct{}, maxHeals), maxRecords: maxHealRecords, records: map[cache.Hash]*healRecord{}}
}

// run makes a round whenever damage is found or a blob is due, until the Fetcher closes.
func (h *healer) run() {
	f := h.fetcher
	for {
		var due <-chan time.Time
		if wait, waiting := h.round(); waiting {
			due = time.After(wait)
			_ = pause.For(f.closing, roundPause)
		}
		select {
		case <-due:
		case <-f.store.DamageFound():
		case <-f.closing.Done():
			return
		}
	}
}

// round starts a heal of each damaged blob that is due, and forgets the blobs that are damaged no
// longer. It returns the time until the next is due, or false if there is no damaged blob.
func (h *healer) round() (wait time.Duration, waiting bool) {
	f, wait := h.fetcher, maxHealWait
	records, restIsDue, hasRest := map[cache.Hash]*healRecord{}, time.Until(h.rest.due) <= 0, false
	err := f.store.EachDamaged(func(damaged cache.DamagedBlob) bool {
		if hasRest = len(records) == h.maxRecords; hasRest {
			return restIsDue && h.start(damaged, &healRecord{failures: h.rest.failures + 1})
		}
		record := cmp.Or(h.records[damaged.Hash], &healRecord{})
		h.records[damaged.Hash], records[damaged.Hash] = record, record
		return !h.isDue(record) || h.start(damaged, record)
	})
	if err != nil { // the store reports what is wrong with its index
		return minHealWait, true
	}
	if h.records = records; hasRest {
		if restIsDue {
			h.rest.backOff()
		}
		wait = time.Until(h.rest.due)
	}

	h.mu.Lock()
	defer h.mu.Unlock()
	for _, record := range records {
		if record.running {
			wait = min(wait, minHealWait)
		} else {
			wait = min(wait, time.Until(record.due))
		}
	}
	if len(records) == 0 {
		h.rest, h.warnings = healRecord{}, 0
	}
	return wait, len(records) > 0
}

// isDue reports whether a blob's back-off is over, and no heal of it is running.
func (h *healer) isDue(record *healRecord) bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	return !record.running && time.Until(record.due) <= 0
}

// start waits for a free slot, and heals a blob in the background. It returns false if the Fetcher
// closes first.
func (h *healer) start(damaged cache.DamagedBlob, record *healRecord) bool {
	f := h.fetcher
	select {
	case h.slots <- struct{}{}:
	case <-f.closing.Done():
		return false
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	record.running = true
	failures := record.failures
	f.healing.Go(func() {
		h.finish(damaged.Hash, record, f.heal(f.closing, damaged, failures))
		<-h.slots
	})
	return f.closing.Err() == nil
}

// finish records how a heal has ended, and warns of a blob's first failure.
func (h *healer) finish(hash cache.Hash, record *healRecord, err error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if record.running = false; err == nil {
		// If the blob is damaged again before a round forgets it, that is a new case.
		*record = healRecord{due: time.Now().Add(minHealWait)}
		return
	}
	if record.backOff(); record.failures > 1 || h.fetcher.closing.Err() != nil || errors.Is(err, cache.ErrNotFound) {
		return
	}
	const advice = "upload it again, put its file back from a backup, or add a server that has it to UPSTREAM_SERVERS"
	log := &h.fetcher.options.Log
	switch h.warnings++; {
	case h.warnings <= maxHealWarnings:
		log.Warn().Stringer("blob", hash).Err(err).Msg("cannot heal a damaged blob, and will keep trying; " + advice)
	case h.warnings == maxHealWarnings+1:
		log.Warn().Msg("more damaged blobs cannot be healed; drupe verify names them all")
	}
}
