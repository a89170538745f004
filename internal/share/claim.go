package share

import (
	"context"
	"crypto/rand"
	"fmt"
	"slices"
	"time"

	"github.com/drupe-cache/drupe/internal/shareformat"
)

// A winner who never stops asking holds a share for leastHold and the time that it takes at slowestRate, up to maxHold.
const (
	leastHold   = 10 * time.Minute
	slowestRate = 16 << 10
	maxHold     = 24 * time.Hour
)

// Reader is what someone who opens a link shows.
type Reader struct {
	Access, Proof, Ticket shareformat.Secret
}

// Peek tells someone who has the link's key its status, and changes nothing. It does not look at the proof.
func (s *Store) Peek(ctx context.Context, id shareformat.ID, reader Reader) (shareformat.Status, error) {
	r, _, err := s.read(ctx, id)
	if err != nil {
		return shareformat.Status{}, err
	}
	if !r.Access.isOf(reader.Access) {
		return shareformat.Status{}, ErrWrongKey
	}
	return s.statusForReader(r, reader), nil
}

func (s *Store) statusForReader(r *record, reader Reader) shareformat.Status {
	now := s.options.Now()
	status := r.status(now, false)
	status.Resumable = r.checkHold(reader.Ticket, now) == nil
	return status
}

// Claim wins a download for a ticket, durably. A ticket that has won may ask again, and wins no second one.
func (s *Store) Claim(ctx context.Context, id shareformat.ID, reader Reader) (shareformat.Status, error) {
	// So that those without the key never wait for the lock.
	before, err := s.Peek(ctx, id, reader)
	if err != nil {
		return shareformat.Status{}, err
	}
	attempt := rand.Text()
	r, err := s.update(ctx, id, func(r *record, now time.Time) error { return r.try(reader, attempt, now) })
	if err != nil {
		return shareformat.Status{}, err
	}
	// A guess gets its verdict only now that it is counted.
	if !r.Proof.isOf(reader.Proof) {
		return shareformat.Status{}, s.refuseGuess(id, r)
	}
	if !before.Resumable {
		s.options.Log.Info().Stringer("share", id).Int("downloads_left", r.Downloads-len(r.Claims)).Msg("share opened")
	}
	return s.statusForReader(r, reader), nil
}

func (r *record) try(reader Reader, attempt string, now time.Time) error {
	if slices.Contains(r.Misses, attempt) {
		return nil
	}
	if r.claimOf(reader.Ticket) != nil {
		return r.renew(reader.Ticket, now)
	}
	if err := r.refusal(now); err != nil {
		return err
	}
	if r.Proof.isOf(reader.Proof) {
		r.Claims = append(r.Claims, claim{digestOf(reader.Ticket), now.Unix(), holdFrom(now)})
	} else if r.Misses = append(r.Misses, attempt); len(r.Misses) >= maxTries {
		r.Locked = now.Unix()
	}
	return nil
}

// holdFrom lasts the window beyond the next renewal, even if one in between is not due.
func holdFrom(now time.Time) int64 {
	return now.Add(shareformat.ResumeWindow + 2*renewalInterval).Unix()
}

// renew changes nothing until a renewal is due, so a winner's many requests are not as many writes.
func (r *record) renew(ticket shareformat.Secret, now time.Time) error {
	if err := r.checkHold(ticket, now); err != nil {
		return err
	}
	if c := r.claimOf(ticket); c.Until <= holdFrom(now.Add(-renewalInterval)) {
		c.Until = min(holdFrom(now), c.At+min(int64(leastHold.Seconds())+r.Size/slowestRate, int64(maxHold.Seconds())))
	}
	return nil
}

func (s *Store) refuseGuess(id shareformat.ID, r *record) error {
	left := maxTries - len(r.Misses)
	s.options.Log.Info().Stringer("share", id).Int("tries_left", left).Msg("share refused a wrong passphrase")
	switch left {
	case 0:
		return deadError(shareformat.Locked)
	case 1:
		return fmt.Errorf("%w; one more wrong try locks the link", ErrWrongPassphrase)
	}
	return fmt.Errorf("%w; %d tries are left", ErrWrongPassphrase, left)
}

// Finish gives up a winner's hold, so that the content of a dead link leaves at once.
func (s *Store) Finish(ctx context.Context, id shareformat.ID, ticket shareformat.Secret) error {
	_, err := s.updateIfAllowed(ctx, id, func(r *record, _ time.Time) error {
		c := r.claimOf(ticket)
		if c == nil {
			return ErrNoClaim
		}
		c.Until = 0
		return nil
	})
	return err
}
