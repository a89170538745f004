package reports

import (
	"maps"
	"sync"
	"time"

	"github.com/drupe-cache/drupe/internal/ledger"
)

// keepApplied is how long an applied report is remembered after its date. A report acts for only an
// hour, and the rest allows for a clock that is set back.
const keepApplied = 7 * 24 * time.Hour

// eventID is the id of a Nostr event.
type eventID = [32]byte

// appliedNote is what is stored about an applied report.
type appliedNote struct {
	// CreatedAt is the event's date, in Unix seconds. It is 0 if the note is damaged, or from a
	// version that kept no date and applied events dated any time ahead. Such a report may yet become
	// recent, so it is remembered for good.
	CreatedAt int64 `json:"created_at"`
}

// applied remembers the admins' reports that have taken blobs down, so that none does so twice.
type applied struct {
	ids *ledger.Ledger[eventID, appliedNote]

	mu sync.Mutex // guards dates
	// dates has the CreatedAt of each note that has one.
	dates map[eventID]int64
}

// openApplied loads the applied reports in the folder dir.
func openApplied(dir string) (*applied, error) {
	ids, err := ledger.Open[eventID, appliedNote](dir)
	if err != nil {
		return nil, err
	}
	a := &applied{ids: ids, dates: map[eventID]int64{}}
	for _, id := range ids.Keys() {
		if note, _ := ids.Get(id); note.CreatedAt != 0 { // a note that cannot be read has no date
			a.dates[id] = note.CreatedAt
		}
	}
	return a, nil
}

// WasApplied reports whether MarkApplied was called for an event, in this run or an earlier one,
// and the event is still remembered.
func (a *applied) WasApplied(id eventID) bool { return a.ids.Has(id) }

// MarkApplied records durably that an admin's recent report has taken its blobs down, and forgets
// the reports that are dated keepApplied before it. Reports are forgotten only here, where an
// admin's clock has agreed with the server's, so that one wrong clock cannot empty the set.
func (a *applied) MarkApplied(id eventID, createdAt int64) error {
	a.mu.Lock()
	defer a.mu.Unlock()
	if err := a.ids.Put(id, appliedNote{createdAt}); err != nil {
		return err
	}
	a.dates[id] = createdAt
	var old []eventID
	for other, date := range a.dates {
		if date < createdAt-int64(keepApplied.Seconds()) {
			old = append(old, other)
		}
	}
	_ = a.ids.Delete(old...) // the report has acted all the same, and the next one tries again
	maps.DeleteFunc(a.dates, func(other eventID, _ int64) bool { return !a.ids.Has(other) })
	return nil
}
