package traffic

import (
	"testing"
	"time"

	"github.com/drupe-cache/drupe/internal/test/testkit"
)

func TestRateFollowsTheLastMinute(t *testing.T) {
	clock := testkit.NewClock()
	flow := &NewMeter(clock.Now).Sent
	expect := func(wantTotal int64, wantRate float64) {
		t.Helper()
		if total, rate := flow.Read(); total != wantTotal || rate != wantRate {
			t.Errorf("got %d at %g a second, want %d at %g", total, rate, wantTotal, wantRate)
		}
	}
	run := func(seconds int, bytes int64) {
		for range seconds {
			flow.Add(bytes)
			clock.Advance(time.Second)
		}
	}
	expect(0, 0)
	run(10, 500)
	expect(5000, 500)
	run(100, 30)
	expect(8000, 30)
	clock.Advance(time.Minute)
	expect(8000, 0)
}

func TestAnswersAreCountedWithoutAllocating(t *testing.T) {
	m := NewMeter(time.Now)
	allocations := testing.AllocsPerRun(1, func() {
		m.Answered(Blob, 200, time.Millisecond)
		m.Answered(Blob, 404, time.Hour)
		m.Sent.Add(1)
	})
	got := m.Answers()[Blob]
	if allocations != 0 || got.Count != 4 || got.ByStatus[404] != 2 || got.Within[0.001] != 2 || got.Within[60] != 2 || got.Seconds != 7200.002 {
		t.Errorf("got %+v, with %g allocations", got, allocations)
	}
}
