package cache

import (
	"github.com/drupe-cache/drupe/cache/internal/disk"
	"github.com/drupe-cache/drupe/cache/internal/sieve"
)

// sievePath is where a clean stop leaves the sieve's state for the next start, which would
// otherwise evict first the blobs that have been popular longest. Nothing else depends on it.
const sievePath = disk.StateDir + "/sieve"

// loadSieve sets up the sieve, if it is the policy, from the saved state. It always removes the
// file, which would be out of date after a crash.
func (s *Store) loadSieve() {
	if s.options.Sieve {
		saved, _ := s.root.ReadFile(sievePath)
		s.sieve = sieve.New(saved)
	}
	_ = s.root.Remove(sievePath)
}

// saveSieve writes the sieve's state for the next start, if there is a sieve.
func (s *Store) saveSieve() {
	if s.sieve != nil {
		s.logFailure(s.root.WriteFile(sievePath, s.sieve.Encode(), 0o600), "cannot save which blobs were read")
	}
}
