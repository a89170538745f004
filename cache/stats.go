package cache

// Stats is what a store knows beside its Usage.
type Stats struct {
	Evictions Evictions
	// Unfinished is the uploads that wait for more chunks.
	Unfinished Usage
	// Rooms is what is taken by other things than blobs.
	Rooms Usage
	// HotBytes is what the blobs in memory take, and OpenFiles how many blobs are kept open.
	HotBytes, OpenFiles int64
	// DiskFree is in bytes, or -1 where that cannot be measured.
	DiskFree int64
}

// Stats does not touch the index.
func (s *Store) Stats() Stats {
	free, err := s.root.FreeBytes()
	if err != nil {
		free = -1
	}
	_, rooms := s.rooms.totals()
	return Stats{
		Evictions: s.evictions.Add(Evictions{}), Unfinished: s.chunks.Usage(), Rooms: rooms, DiskFree: free,
		HotBytes: int64(s.tiers.hot.WeightedSize()), OpenFiles: int64(s.tiers.open.EstimatedSize()),
	}
}
