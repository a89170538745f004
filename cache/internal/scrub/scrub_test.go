package scrub

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/rs/zerolog"

	"github.com/drupe-cache/drupe/cache/internal/blob"
	"github.com/drupe-cache/drupe/internal/test/testkit"
)

const (
	day   = 24 * time.Hour
	month = 30 * day
)

// rig is a Store in memory, on the clock of a synctest bubble. Hashing one part of a blob takes 10 ms.
type rig struct {
	t      *testing.T
	dir    string
	hashes []blob.Hash

	mu sync.Mutex // guards the rest
	// parts is how many parts a blob has, if not 1, or -1 if it has no file. fails has the error with
	// which its check ends.
	parts   map[blob.Hash]int
	fails   map[blob.Hash]error
	damaged map[blob.Hash]bool
	// killed makes writes vanish, as they do once a process is dead.
	notReady, busy, killed bool
	clockError             time.Duration

	checked map[blob.Hash][]time.Time
	total   int
	writes  int
	log     bytes.Buffer
}

// withRig runs a test with a store of count blobs.
func withRig(t *testing.T, count int, test func(*testing.T, *rig)) {
	synctest.Test(t, func(t *testing.T) {
		r := &rig{
			t: t, dir: t.TempDir(), parts: map[blob.Hash]int{}, fails: map[blob.Hash]error{},
			damaged: map[blob.Hash]bool{}, checked: map[blob.Hash][]time.Time{},
		}
		for i := range count {
			r.hashes = append(r.hashes, sha256.Sum256(fmt.Append(nil, i)))
		}
		slices.SortFunc(r.hashes, compare)
		test(t, r)
	})
}

func compare(a, b blob.Hash) int { return bytes.Compare(a[:], b[:]) }

func (r *rig) locked(use func()) {
	r.mu.Lock()
	defer r.mu.Unlock()
	use()
}

func (r *rig) Ready() (ready bool) {
	r.locked(func() { ready = !r.notReady })
	return ready
}

func (r *rig) Next(from blob.Hash) (blob.Hash, bool, error) {
	if i, _ := slices.BinarySearchFunc(r.hashes, from, compare); i < len(r.hashes) {
		return r.hashes[i], true, nil
	}
	return blob.Hash{}, false, nil
}

func (r *rig) Check(h blob.Hash, progress func(int64) error) (found bool, err error) {
	if r.parts[h] < 0 {
		return false, nil
	}
	for range max(r.parts[h], 1) {
		time.Sleep(10 * time.Millisecond)
		if err := progress(1024); err != nil {
			return false, err
		}
	}
	r.locked(func() {
		r.checked[h] = append(r.checked[h], time.Now())
		r.total++
		found, r.damaged[h] = r.damaged[h], false
	})
	return found, r.fails[h]
}

func (r *rig) TakeReads() (reads int) {
	r.locked(func() {
		if r.busy {
			reads = 1
		}
	})
	return reads
}

func (r *rig) StatePath(name string) string { return filepath.Join(r.dir, name) }

func (r *rig) WriteState(name string, data []byte) (err error) {
	r.locked(func() {
		if !r.killed {
			r.writes++
			err = os.WriteFile(r.StatePath(name), data, 0o600)
		}
	})
	return err
}

func (r *rig) now() (now time.Time) {
	r.locked(func() { now = time.Now().Add(r.clockError) })
	return now
}

// during runs a scrub for as long as wait does, and checks that it then stops within one part.
func (r *rig) during(period time.Duration, wait func()) *Scrubber {
	r.killed = false
	s := New(r, Options{Period: period, Now: r.now, Log: zerolog.New(&r.log)})
	ctx, stop := context.WithCancel(r.t.Context())
	var running sync.WaitGroup
	running.Go(func() { s.Run(ctx) })
	wait()
	stopped := time.Now()
	stop()
	if running.Wait(); time.Since(stopped) > 10*time.Millisecond {
		r.t.Errorf("the scrub went on for %v", time.Since(stopped))
	}
	return s
}

func (r *rig) run(period, length time.Duration) *Scrubber {
	return r.during(period, func() { time.Sleep(length) })
}

func (r *rig) runAndKill(period, length time.Duration) {
	r.during(period, func() {
		time.Sleep(length)
		r.locked(func() { r.killed = true })
	})
}

// hasChecked fails the test unless there have been between least and most checks in all.
func (r *rig) hasChecked(least, most int) {
	r.t.Helper()
	r.locked(func() {
		if r.total < least || r.total > most {
			r.t.Errorf("%d blobs were checked, want %d to %d", r.total, least, most)
		}
	})
}

// hasCheckedEach fails the test unless each blob has been checked between least and most times.
func (r *rig) hasCheckedEach(least, most int) {
	r.t.Helper()
	for _, h := range r.hashes {
		if times := len(r.checked[h]); times < least || times > most {
			r.t.Fatalf("%s was checked %d times, want %d to %d", h, times, least, most)
		}
	}
}

func (r *rig) hasLogged(count int, text string) {
	r.t.Helper()
	if got := strings.Count(r.log.String(), text); got != count {
		r.t.Errorf("the log has %q %d times, want %d:\n%s", text, got, count, &r.log)
	}
}

func TestEachBlobIsCheckedOnceAPeriodAtItsOwnTime(t *testing.T) {
	for _, period := range []time.Duration{20 * time.Second, time.Hour, month} {
		withRig(t, 100, func(t *testing.T, r *rig) {
			r.hashes = append(append([]blob.Hash{{}}, r.hashes...), blob.Hash(bytes.Repeat([]byte{0xff}, 32)))
			start := time.Now()
			s := r.run(period, 3*period+period/50)
			r.hasCheckedEach(3, 4)
			for h, times := range r.checked {
				for pass, at := range times {
					if late := at.Sub(start).Seconds()/period.Seconds() - float64(pass) - fractionOf(h); late < 0 || late > 0.02 {
						t.Fatalf("with a period of %v, %s was late by %g of it in pass %d", period, h, late, pass)
					}
				}
			}
			if done, finished := s.Status(); done == 0 || done > 0.02 || finished.Before(start.Add(3*period)) {
				t.Errorf("%g is done, and the last pass ended at %v", done, finished)
			}
		})
	}
}

func TestRestartsNeitherRepeatNorSkipBlobs(t *testing.T) {
	for name, up := range map[string]func(*rig){
		"stopped every few minutes": func(r *rig) { r.run(day, 3*time.Minute) },
		"killed every few minutes":  func(r *rig) { r.runAndKill(day, 3*time.Minute) },
		"off half the time":         func(r *rig) { time.Sleep(time.Hour); r.run(day, time.Hour) },
	} {
		t.Run(name, func(t *testing.T) {
			withRig(t, 200, func(_ *testing.T, r *rig) {
				r.run(day, time.Second)
				for start := time.Now(); time.Since(start) < day+time.Hour; {
					up(r)
				}
				r.hasCheckedEach(1, 2)
				r.hasChecked(200, 225)
				r.hasLogged(1, `"checked":200,"size":"200 KB"`)
			})
		})
	}
}

func TestALongStopIsCaughtUpWithOnce(t *testing.T) {
	withRig(t, 1000, func(_ *testing.T, r *rig) {
		r.run(day, day/2)
		time.Sleep(100 * day)
		r.run(day, time.Hour)
		r.hasCheckedEach(1, 2)
		r.hasChecked(1100, 1200)
	})
}

func TestAChangedPeriodAppliesFromWhereThePassIs(t *testing.T) {
	withRig(t, 1000, func(_ *testing.T, r *rig) {
		r.run(day, day/2)
		r.run(month, month/4)
		r.hasChecked(700, 800)
		r.hasCheckedEach(0, 1)
		r.run(time.Hour, time.Minute)
		r.hasCheckedEach(1, 2)
	})
}

func TestAJumpOfTheClockCostsAtMostOnePass(t *testing.T) {
	withRig(t, 1000, func(_ *testing.T, r *rig) {
		r.during(day, func() {
			time.Sleep(day / 2)
			r.locked(func() { r.clockError = 3650 * day })
			time.Sleep(time.Hour)
			r.hasChecked(1100, 1200)
			r.locked(func() { r.clockError = 0 })
			time.Sleep(day)
		})
		r.hasCheckedEach(2, 3)
		r.clockError = -3650 * day
		for range 25 {
			r.runAndKill(day, time.Hour)
		}
		r.hasCheckedEach(3, 4)
	})
}

func TestADamagedStateFileStartsANewPass(t *testing.T) {
	withRig(t, 20, func(t *testing.T, r *rig) {
		r.run(time.Hour, time.Hour/2)
		path := r.StatePath(stateFile)
		whole, err := os.ReadFile(path)
		testkit.Must(t, err)
		if readState(path).Checked.Files == 0 {
			t.Fatalf("the state was not saved: %q", whole)
		}
		for i := range whole {
			flipped := slices.Clone(whole)
			flipped[i] ^= 1
			for _, data := range [][]byte{whole[:i], flipped} {
				if testkit.Must(t, os.WriteFile(path, data, 0o600)); readState(path) != (state{}) {
					t.Fatalf("%q was believed", data)
				}
			}
		}
		clear(r.checked)
		r.run(time.Hour, time.Hour+time.Minute)
		r.hasCheckedEach(1, 2)
	})
}

func TestTheScrubGivesWayToReadersAndStillGoesOn(t *testing.T) {
	withRig(t, 5000, func(_ *testing.T, r *rig) {
		r.run(day, 0)
		time.Sleep(day)
		r.busy = true
		r.during(day, func() {
			time.Sleep(20 * time.Second)
			r.hasChecked(95, 105) // a twentieth of the time, at 10 ms each
			r.locked(func() { r.busy = false })
			time.Sleep(21 * time.Second)
			r.hasChecked(1050, 1150) // and then half
		})
	})
}

func TestALargeBlobDoesNotHoldUpAServerThatKeepsStopping(t *testing.T) {
	for _, stop := range []func(*rig){func(r *rig) { r.run(month, time.Minute) }, func(r *rig) { r.runAndKill(month, time.Minute) }} {
		withRig(t, 10, func(t *testing.T, r *rig) {
			large, endless := r.hashes[2], r.hashes[5]
			r.busy, r.parts[large], r.parts[endless] = true, 1000, 1<<30
			r.run(month, 0)
			time.Sleep(month)
			for range 5 {
				stop(r)
			}
			if len(r.checked[large]) != 1 || len(r.checked[r.hashes[9]]) != 1 {
				t.Errorf("only these were checked: %v", r.checked)
			}
			r.hasLogged(1, endless.String())
			r.hasLogged(1, `"unchecked":1,`)
		})
	}
}

func TestNothingIsCheckedUntilTheStoreIsReady(t *testing.T) {
	withRig(t, 10, func(_ *testing.T, r *rig) {
		r.notReady = true
		r.during(time.Hour, func() {
			time.Sleep(2 * time.Hour)
			r.hasChecked(0, 0)
			r.locked(func() { r.notReady = false })
			time.Sleep(2 * time.Second)
		})
		r.hasCheckedEach(1, 1)
	})
}

func TestAnEmptyStoreIsLeftAlone(t *testing.T) {
	withRig(t, 0, func(t *testing.T, r *rig) {
		if r.run(month, 2*month+day); r.writes != 3 || r.log.Len() > 0 {
			t.Errorf("the state was written %d times, and the log is %q", r.writes, &r.log)
		}
	})
}

func TestTheLogCountsAPassAndIsNotFlooded(t *testing.T) {
	withRig(t, 10, func(_ *testing.T, r *rig) {
		r.fails[r.hashes[0]], r.fails[r.hashes[1]], r.parts[r.hashes[2]] = errors.New("input/output error"), errors.New("again"), -1
		r.during(time.Second, func() {
			time.Sleep(10 * time.Second)
			r.locked(func() { r.damaged[r.hashes[7]] = true })
			time.Sleep(10 * time.Second)
		})
		r.hasChecked(9*19, 9*20)
		r.hasLogged(1, r.hashes[0].String()+": input/output error")
		r.hasLogged(1, `"checked":7,"size":"7 KB","damaged":0,"unchecked":2`)
		r.hasLogged(1, `"damaged":1`)
		r.hasLogged(3, "\n")
	})
}
