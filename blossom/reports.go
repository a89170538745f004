package blossom

import (
	"cmp"
	"crypto/sha256"
	"maps"
	"path/filepath"
	"slices"
	"sync"

	"github.com/gofiber/fiber/v2"

	"github.com/drupe-cache/drupe/internal/ledger"
)

const (
	maxOpenReports       = 5000
	maxOpenReportsPerKey = 100
)

// report is one key's complaint about one blob, as it is stored and shown.
type report struct {
	Blob     string `json:"sha256"`
	Reporter string `json:"by"`
	At       int64  `json:"at"`
	Type     string `json:"type,omitempty"`
	Content  string `json:"content,omitempty"`
	// Event and CreatedAt are the id and time of what the reporter signed.
	Event     string `json:"event"`
	CreatedAt int64  `json:"created_at"`
}

type reportID = [sha256.Size]byte

func (r report) id() reportID { return sha256.Sum256([]byte(r.Blob + r.Reporter)) }

// Reports keeps the reports that wait for an admin. Its methods may be called concurrently.
type Reports struct {
	stored *ledger.Ledger[reportID, report]
	// acted has the ids of the admins' reports that have taken blobs down.
	acted *ledger.Ledger[[32]byte, struct{}]

	mu   sync.Mutex // guards open, and changes to stored
	open map[reportID]report
	// limit is for tests to lower.
	limit int
}

// OpenReports reads the reports in a folder, whose parent must exist.
func OpenReports(dir string) (*Reports, error) {
	stored, err := ledger.Open[reportID, report](dir)
	if err != nil {
		return nil, err
	}
	acted, err := ledger.Open[[32]byte, struct{}](filepath.Clean(dir) + "-acted")
	if err != nil {
		return nil, err
	}
	r := &Reports{stored: stored, acted: acted, open: map[reportID]report{}, limit: maxOpenReports}
	for _, id := range stored.Keys() {
		if r.open[id], err = stored.Get(id); err != nil {
			return nil, err
		}
	}
	return r, nil
}

// add records one key's reports. A newer one of the same blob takes the older one's place.
// When it is full it refuses them all, so that spam pushes out nothing. Reports of
// blobs that are not held, which anyone can make up, may fill only half of it.
func (r *Reports) add(reporter string, reports []report, allHeld bool) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	var added, own int
	for _, report := range reports {
		if _, known := r.open[report.id()]; !known {
			added++
		}
	}
	for _, report := range r.open {
		if report.Reporter == reporter {
			own++
		}
	}
	switch {
	case own+added > maxOpenReportsPerKey:
		return refuse(fiber.StatusTooManyRequests, "one key may have %d reports waiting for an admin", maxOpenReportsPerKey)
	case added > 0 && (len(r.open)+added > r.limit || !allHeld && len(r.open)+added > r.limit/2):
		return refuse(fiber.StatusTooManyRequests, "%d reports are waiting for an admin, and there is no room for more", len(r.open))
	}
	for _, report := range reports {
		if held := r.open[report.id()]; held.Event == report.Event || held.Event != "" && held.CreatedAt > report.CreatedAt {
			continue
		}
		if err := r.stored.Put(report.id(), report); err != nil {
			return err
		}
		r.open[report.id()] = report
	}
	return nil
}

// all returns the newest first.
func (r *Reports) all() ([]report, error) {
	if r == nil {
		return nil, nil
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.SortedFunc(maps.Values(r.open), func(a, b report) int {
		return cmp.Or(cmp.Compare(b.At, a.At), cmp.Compare(a.Blob, b.Blob), cmp.Compare(a.Reporter, b.Reporter))
	}), nil
}

func (r *Reports) dismiss(which func(report) bool) (count int, err error) {
	if r == nil {
		return 0, nil
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	var ids []reportID
	for id, report := range r.open {
		if which(report) {
			ids = append(ids, id)
		}
	}
	err = r.stored.Delete(ids...)
	maps.DeleteFunc(r.open, func(id reportID, _ report) bool { return !r.stored.Has(id) })
	return len(ids), err
}
