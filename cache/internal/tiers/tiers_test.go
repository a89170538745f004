package tiers

import (
	"testing"

	"github.com/drupe-cache/drupe/cache/internal/blob"
)

func TestWhatWasFoundBeforeOrDuringAChangeIsNotAdmitted(t *testing.T) {
	tiers, loan := New(t.TempDir(), 0), &Loan{Info: blob.Info{Hash: blob.Hash{1, 2, 3, 4, 5, 6, 7, 8, 9}}}
	loan.refs.Store(1)
	admits := func(version uint64) bool {
		tiers.maybeKeepOpen(loan, version)
		tiers.maybeKeepOpen(loan, version)
		return tiers.find(loan.Hash) != nil
	}
	before := tiers.Version(loan.Hash)
	tiers.BeginChange(loan.Hash)
	during := tiers.Version(loan.Hash)
	if admits(before) || admits(during) {
		t.Error("admitted during the change")
	}
	if tiers.EndChanges(); admits(before) || admits(during) || !admits(tiers.Version(loan.Hash)) {
		t.Error("after the change, only what is found afresh must be admitted")
	}
}
