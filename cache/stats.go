package cache

import "time"

// Stats holds a store's counters and gauges, other than its Usage.
type Stats struct {
	Evictions Evictions
	// Unfinished is what the resumable uploads that wait for more chunks take up.
	Unfinished Usage
	// Rooms is what all Rooms take up.
	Rooms Usage
	// HotBytes is what the blobs in memory take, and OpenFiles how many blobs are kept open.
	HotBytes, OpenFiles int64
	// DiskFree is in bytes, or -1 where that cannot be measured.
	DiskFree int64

	// Trash is the uploads that a tightened limit has removed, Missing those whose files are gone, and
	// Damaged the blobs that wait to be healed.
	Trash, Missing, Damaged Usage
	// Checked is the stored files that have been hashed again since the start. DamageFound counts the
	// ones that were damaged, and Healed the damaged blobs that have been made whole.
	Checked             Usage
	DamageFound, Healed int64
	// ScrubProgress is how much of the scrub's pass is done, from 0 to 1, and ScrubFinished when one last ended.
	ScrubProgress float64
	ScrubFinished time.Time
}

// Stats returns the current counters and gauges. It does not read the index, so it works
// while that is being rebuilt.
func (s *Store) Stats() Stats {
	free, err := s.root.FreeBytes()
	if err != nil {
		free = -1
	}
	_, rooms := s.rooms.Totals()
	hotBytes, openFiles := s.tiers.Sizes()
	totals := s.lastTotals.Load()
	scrubbed, finished := s.scrubber.Status()
	return Stats{
		Trash: totals.Trash, Missing: totals.Missing, Damaged: totals.Damaged, DamageFound: s.damage.found.Load(), Healed: s.damage.healed.Load(),
		Checked: Usage{Bytes: s.damage.checkedBytes.Load(), Files: s.damage.checkedFiles.Load()}, ScrubProgress: scrubbed, ScrubFinished: finished,
		Evictions: s.evictions.Add(Evictions{}), Unfinished: s.chunks.Usage(), Rooms: rooms, DiskFree: free,
		HotBytes: hotBytes, OpenFiles: openFiles,
	}
}
