// Package reports parses abuse reports (NIP-56, event.go), and keeps on disk those that wait for an
// admin (store.go) and the ids of those that have taken blobs down (applied.go).
package reports

import (
	"cmp"
	"crypto/sha256"
	"maps"
	"net/http"
	"path/filepath"
	"slices"
	"sync"

	"github.com/drupe-cache/drupe/blossom/internal/httperr"
	"github.com/drupe-cache/drupe/internal/ledger"
)

const (
	// maxOpen is how many reports may wait for an admin.
	maxOpen = 5000
	// MaxOpenPerKey is how many of the waiting reports may be from one key.
	MaxOpenPerKey = 100
)

// Report is one key's report of one blob, as it is stored and as admins see it.
type Report struct {
	// Blob and Reporter are a hash and a public key, in hex.
	Blob     string `json:"sha256"`
	Reporter string `json:"by"`
	// At is when the server received the report, in Unix seconds.
	At      int64  `json:"at"`
	Type    string `json:"type,omitempty"`
	Content string `json:"content,omitempty"`
	// Event and CreatedAt are the id and time of what the reporter signed.
	Event     string `json:"event"`
	CreatedAt int64  `json:"created_at"`
}

// reportID is the key under which a report is stored.
type reportID = [sha256.Size]byte

// id returns the key under which a report is stored. There is one for each pair of blob and
// reporter.
func (r Report) id() reportID { return sha256.Sum256([]byte(r.Blob + r.Reporter)) }

// Store keeps the reports that wait for an admin. Its methods may be called concurrently.
type Store struct {
	stored *ledger.Ledger[reportID, Report]
	*applied

	mu sync.Mutex // guards open, and every change to stored
	// open is a copy in memory of all that is in stored.
	open map[reportID]Report
	// Limit is how many reports may wait. Only tests change it, before the Store is used.
	Limit int
}

// Open loads the reports in the folder dir, whose parent must exist. The ids of applied reports are
// kept beside it, in a folder whose name ends in "-acted".
func Open(dir string) (*Store, error) {
	stored, err := ledger.Open[reportID, Report](dir)
	if err != nil {
		return nil, err
	}
	acted, err := openApplied(filepath.Clean(dir) + "-acted")
	if err != nil {
		return nil, err
	}
	s := &Store{stored: stored, applied: acted, open: map[reportID]Report{}, Limit: maxOpen}
	for _, id := range stored.Keys() {
		if s.open[id], err = stored.Get(id); err != nil {
			return nil, err
		}
	}
	return s, nil
}

// Add stores reports that are all from one key. A newer report of the same blob replaces the older
// one. If they do not all fit, Add refuses them all with status 429, so that spam pushes out
// nothing.
//
// allHeld says that the server holds every reported blob. Without that, new reports are refused if
// they would leave the store more than half full, since anyone can make up a hash.
func (s *Store) Add(reporter string, reports []Report, allHeld bool) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	var added, own int
	for _, report := range reports {
		if _, known := s.open[report.id()]; !known {
			added++
		}
	}
	for _, report := range s.open {
		if report.Reporter == reporter {
			own++
		}
	}
	switch {
	case own+added > MaxOpenPerKey:
		return httperr.New(http.StatusTooManyRequests, "one key may have %d reports waiting for an admin", MaxOpenPerKey)
	case added > 0 && (len(s.open)+added > s.Limit || !allHeld && len(s.open)+added > s.Limit/2):
		return httperr.New(http.StatusTooManyRequests, "%d reports are waiting for an admin, and there is no room for more", len(s.open))
	}
	for _, report := range reports {
		if old := s.open[report.id()]; old.Event == report.Event || old.Event != "" && old.CreatedAt > report.CreatedAt {
			continue
		}
		if err := s.stored.Put(report.id(), report); err != nil {
			return err
		}
		s.open[report.id()] = report
	}
	return nil
}

// All returns the waiting reports, newest first. A nil Store has none.
func (s *Store) All() ([]Report, error) {
	if s == nil {
		return nil, nil
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.SortedFunc(maps.Values(s.open), func(a, b Report) int {
		return cmp.Or(cmp.Compare(b.At, a.At), cmp.Compare(a.Blob, b.Blob), cmp.Compare(a.Reporter, b.Reporter))
	}), nil
}

// Dismiss deletes the reports for which matches is true, and returns their number. A nil Store has
// none.
func (s *Store) Dismiss(matches func(Report) bool) (count int, err error) {
	if s == nil {
		return 0, nil
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	var ids []reportID
	for id, report := range s.open {
		if matches(report) {
			ids = append(ids, id)
		}
	}
	err = s.stored.Delete(ids...)
	maps.DeleteFunc(s.open, func(id reportID, _ Report) bool { return !s.stored.Has(id) })
	return len(ids), err
}
