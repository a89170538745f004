// Package scrub hashes every stored blob again once in each period, to find damage that no reader
// has met. A pass goes through the blobs in the order of their hashes. Each blob is due at its hash's
// fraction of the period, which spreads the work evenly and makes the position one hash.
//
// Begin with Scrubber.Run (scrub.go). state.go has the schedule and what is saved of it, and
// pacer.go the pauses that leave the disk to readers.
package scrub

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/rs/zerolog"

	"github.com/drupe-cache/drupe/cache/internal/blob"
	"github.com/drupe-cache/drupe/internal/bytesize"
	"github.com/drupe-cache/drupe/internal/pause"
)

const (
	// The scrub looks for due blobs stepsPerPass times in a period, within minStep and maxStep.
	stepsPerPass     = 256
	minStep, maxStep = 50 * time.Millisecond, 5 * time.Minute
	// readyPoll is how often the scrub asks whether the store is ready, while it is not.
	readyPoll = time.Second
	// saveInterval is how often the position is saved within a long step, and so the most work that a
	// kill can cost.
	saveInterval = 5 * time.Second
	// maxTries is how often the hashing of one blob may be cut short by a stop. The pass then goes on
	// without it, or a blob that takes longer than the server stays up would hold up all others.
	maxTries = 3
	// logInterval is the least time between two lines about failures, and between two about passes
	// that found nothing.
	logInterval = 10 * time.Minute
)

// Store is what the scrub needs from the blob store.
type Store interface {
	// Ready reports whether the index lists every blob.
	Ready() bool
	// Next returns the lowest hash in the index that is not below from, or false if there is none.
	Next(from blob.Hash) (blob.Hash, bool, error)
	// Check hashes a blob's file, and reports whether that found new damage. It calls progress after
	// each part, and stops if that fails. It does nothing for a blob that has no file.
	Check(h blob.Hash, progress func(read int64) error) (found bool, err error)
	// TakeReads returns how many reads clients have begun since the last call.
	TakeReads() int
	// StatePath returns the path of a state file, and WriteState replaces that file atomically.
	StatePath(name string) string
	WriteState(name string, data []byte) error
}

// Options configures a Scrubber.
type Options struct {
	// Period is the time that one pass takes. It must be positive.
	Period time.Duration
	// Now is the calendar's clock, by which blobs also come due while the server is off.
	Now func() time.Time
	Log zerolog.Logger
}

// Scrubber checks the blobs of one store. Only Status may be called while Run is running.
type Scrubber struct {
	store   Store
	options Options
	step    time.Duration
	pacer   pacer

	state state
	// saved is the state as it was last written, and status a copy for other goroutines.
	saved  state
	status atomic.Pointer[state]

	lastSave, lastFailureLine, lastPassLine time.Time
}

// New returns a Scrubber that goes on from the saved state, or starts a pass if there is none that
// can be read.
func New(store Store, options Options) *Scrubber {
	s := &Scrubber{store: store, options: options, step: min(max(options.Period/stepsPerPass, minStep), maxStep)}
	s.pacer.takeReads = store.TakeReads
	s.saved = readState(store.StatePath(stateFile))
	if s.state = s.saved; s.state.Start.IsZero() {
		s.state.Start = s.now()
	}
	s.status.Store(new(s.state))
	return s
}

// Status returns the part of the current pass that is done, from 0 to 1, and when the last pass
// ended, which is zero if none has. A nil Scrubber returns zeros.
func (s *Scrubber) Status() (done float64, finished time.Time) {
	if s == nil {
		return 0, time.Time{}
	}
	status := s.status.Load()
	return fractionOf(status.From), status.Finished
}

// Run checks blobs as they come due until ctx ends. It saves its position after each step.
func (s *Scrubber) Run(ctx context.Context) {
	for {
		wait := min(s.step, readyPoll)
		if s.store.Ready() {
			if err := s.checkDue(ctx); ctx.Err() == nil {
				s.logFailure(err, "the scrub cannot read the index, and will try again")
			}
			wait = s.step
		}
		if s.save(); pause.For(ctx, wait) != nil {
			return
		}
	}
}

// checkDue checks the blobs that are due, and ends the pass if its period is over. It stops early if
// the store is no longer ready.
func (s *Scrubber) checkDue(ctx context.Context) error {
	end, over := s.state.dueUpTo(s.now(), s.options.Period)
	s.lastSave = time.Now()
	for s.pacer.resume(); ctx.Err() == nil; s.saveIfDue() {
		h, ok, err := s.store.Next(s.state.From)
		// Ask afterwards, since a rebuild may have emptied the index just before the look-up.
		if err != nil || !s.store.Ready() {
			return err
		}
		if !ok || !over && isBelow(end, h) {
			break
		}
		if err := s.check(ctx, h); err != nil {
			return err
		}
		if !s.state.movePast(h) {
			break
		}
	}
	switch {
	case ctx.Err() != nil:
	case over:
		s.logPass()
		s.state = s.state.nextPass(s.now(), s.options.Period)
	case isBelow(s.state.From, end):
		s.state.moveTo(end)
	}
	return nil
}

// check hashes one blob, with pauses, and counts the result. It returns an error only if ctx ended
// first. A file that cannot be read is logged and left for the next pass.
func (s *Scrubber) check(ctx context.Context, h blob.Hash) error {
	if s.state.moveTo(h); s.state.Tries >= maxTries {
		s.state.Failed++
		s.options.Log.Warn().Stringer("blob", h).
			Msg("the scrub skips a blob, since the server keeps stopping before it is hashed; drupe verify checks it")
		return nil
	}
	s.state.Tries++
	var size int64
	found, err := s.store.Check(h, func(read int64) error {
		size += read
		s.saveIfDue()
		return s.pacer.pause(ctx, s.state.Tries > 1)
	})
	switch {
	case err == nil && size == 0 && !found: // there was nothing to read
	case err == nil:
		s.state.Checked = blob.AddUsage(s.state.Checked, blob.Usage{Bytes: size, Files: 1})
		if found {
			s.state.Found++
		}
	case ctx.Err() != nil:
		return ctx.Err()
	default:
		s.state.Failed++
		s.logFailure(fmt.Errorf("%s: %w", h, err), "the scrub cannot check a blob; drupe verify names all that cannot be read")
	}
	_ = s.pacer.pause(ctx, false) // the blob is done, even if ctx has ended
	return nil
}

// now returns the calendar's time without the monotonic reading, which stops while a machine sleeps.
func (s *Scrubber) now() time.Time { return s.options.Now().Round(0) }

// saveIfDue saves the state if the step has gone on for saveInterval without that.
func (s *Scrubber) saveIfDue() {
	if time.Since(s.lastSave) >= saveInterval {
		s.save()
	}
}

// save publishes the state for Status, and writes the state file. It writes nothing if the position
// has only moved over hashes that no blob has, so that an idle server's disk is left alone.
func (s *Scrubber) save() {
	s.status.Store(new(s.state))
	if s.saved.From = s.state.From; s.saved == s.state {
		return
	}
	err := s.store.WriteState(stateFile, s.state.encode())
	if s.lastSave = time.Now(); err == nil {
		s.saved = s.state
	}
	s.logFailure(err, "cannot save how far the scrub has come, so a restart will repeat some of it")
}

// logFailure logs an error, unless it is nil, the index is being rebuilt, or a failure was logged
// within logInterval.
func (s *Scrubber) logFailure(err error, message string) {
	if err != nil && !errors.Is(err, blob.ErrIndexing) && time.Since(s.lastFailureLine) >= logInterval {
		s.lastFailureLine = time.Now()
		s.options.Log.Error().Err(err).Msg(message)
	}
}

// logPass logs what the pass has checked and found. A pass over no blobs is not logged, nor is one
// that found no damage and ended within logInterval of the last line.
func (s *Scrubber) logPass() {
	pass := s.state
	if pass.Checked.Files+pass.Failed == 0 || pass.Found == 0 && time.Since(s.lastPassLine) < logInterval {
		return
	}
	s.lastPassLine = time.Now()
	s.options.Log.Info().Int64("checked", pass.Checked.Files).Str("size", bytesize.Format(pass.Checked.Bytes)).
		Int64("damaged", pass.Found).Int64("unchecked", pass.Failed).Msg("the scrub has finished a pass over the stored blobs")
}
