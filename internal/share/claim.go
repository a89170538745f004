package share

import (
	"context"
	"crypto/rand"
	"fmt"
	"slices"
	"time"

	"github.com/drupe-cache/drupe/internal/shareformat"
)

// These limit how far a lease can be renewed. Counted from its claim, it lasts at most
// baseLeaseLimit plus the time that the content takes at slowestRate, in bytes a second, and never
// more than maxLeaseLimit.
const (
	baseLeaseLimit = 10 * time.Minute
	slowestRate    = 16 << 10
	maxLeaseLimit  = 24 * time.Hour
)

// ReaderCredentials is the secrets that someone who opens a link sends. Access shows that they have the link's
// key, Proof that they also have its passphrase, if any, and Ticket identifies their download.
type ReaderCredentials struct {
	Access, Proof, Ticket shareformat.Secret
}

// Peek returns a share's status to someone who has the link's key, and changes nothing. It does not
// look at the proof.
func (s *Store) Peek(ctx context.Context, id shareformat.ID, reader ReaderCredentials) (shareformat.Status, error) {
	r, _, err := s.read(ctx, id)
	if err != nil {
		return shareformat.Status{}, err
	}
	if !r.Access.matches(reader.Access) {
		return shareformat.Status{}, ErrWrongKey
	}
	return s.statusForReader(r, reader), nil
}

// statusForReader returns the status as a reader sees it, where Resumable is about that reader's
// ticket alone.
func (s *Store) statusForReader(r *record, reader ReaderCredentials) shareformat.Status {
	now := s.options.Now()
	status := r.status(now, false)
	status.Resumable = r.checkLease(reader.Ticket, now) == nil
	return status
}

// Claim durably grants one of the link's downloads to the reader's ticket. A ticket that has a
// claim may ask again, which renews its lease and spends no second download. A wrong proof gives
// ErrWrongPassphrase, or ErrDead if no tries are left. It counts toward locking the link only if
// the ticket has no claim yet.
func (s *Store) Claim(ctx context.Context, id shareformat.ID, reader ReaderCredentials) (shareformat.Status, error) {
	// Peek comes first, so that those without the key never wait for the share's lock.
	before, err := s.Peek(ctx, id, reader)
	if err != nil {
		return shareformat.Status{}, err
	}
	attempt := rand.Text()
	r, err := s.update(ctx, id, func(r *record, now time.Time) error { return r.applyClaim(reader, attempt, now) })
	if err != nil {
		return shareformat.Status{}, err
	}
	// The reader learns that a passphrase is wrong only now that the try is durably counted.
	if !r.Proof.matches(reader.Proof) {
		return shareformat.Status{}, s.refuseGuess(id, r)
	}
	if !before.Resumable {
		s.options.Log.Info().Stringer("share", id).Int("downloads_left", r.Downloads-len(r.Claims)).Msg("share opened")
	}
	return s.statusForReader(r, reader), nil
}

// applyClaim changes the record for one attempt to claim: it renews an existing claim, adds a new
// one, or counts a wrong proof. A wrong proof is not an error here, since the count must be stored.
// attempt is a random name that keeps a repeated call from counting twice.
func (r *record) applyClaim(reader ReaderCredentials, attempt string, now time.Time) error {
	if slices.Contains(r.WrongTries, attempt) {
		return nil
	}
	if r.claimOf(reader.Ticket) != nil {
		return r.renew(reader.Ticket, now)
	}
	if err := r.checkOpen(now); err != nil {
		return err
	}
	if r.Proof.matches(reader.Proof) {
		r.Claims = append(r.Claims, claim{digestOf(reader.Ticket), now.Unix(), leaseExpiry(now)})
	} else if r.WrongTries = append(r.WrongTries, attempt); len(r.WrongTries) >= maxWrongTries {
		r.Locked = now.Unix()
	}
	return nil
}

// leaseExpiry returns when a lease that is renewed at now expires. That is ResumeWindow plus two
// renewal intervals away, so that a reader gets the whole window even if the last renewal was
// skipped as not yet due.
func leaseExpiry(now time.Time) int64 {
	return now.Add(shareformat.ResumeWindow + 2*renewalInterval).Unix()
}

// renew extends a ticket's lease up to its limit, or returns why the ticket may not download. It
// changes nothing until a renewal is due, so a reader's many requests do not cause as many writes.
func (r *record) renew(ticket shareformat.Secret, now time.Time) error {
	if err := r.checkLease(ticket, now); err != nil {
		return err
	}
	if c := r.claimOf(ticket); c.Until <= leaseExpiry(now.Add(-renewalInterval)) {
		c.Until = min(leaseExpiry(now), c.At+min(int64(baseLeaseLimit.Seconds())+r.Size/slowestRate, int64(maxLeaseLimit.Seconds())))
	}
	return nil
}

// refuseGuess logs a wrong passphrase that has been counted, and returns the error that says how
// many tries are left.
func (s *Store) refuseGuess(id shareformat.ID, r *record) error {
	left := maxWrongTries - len(r.WrongTries)
	s.options.Log.Info().Stringer("share", id).Int("tries_left", left).Msg("share refused a wrong passphrase")
	switch left {
	case 0:
		return deadError(shareformat.Locked)
	case 1:
		return fmt.Errorf("%w; one more wrong try locks the link", ErrWrongPassphrase)
	}
	return fmt.Errorf("%w; %d tries are left", ErrWrongPassphrase, left)
}

// Finish gives up a ticket's lease, so that the content of a dead link can be removed at once if no
// other reader has a lease.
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
