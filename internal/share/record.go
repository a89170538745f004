package share

import (
	"crypto/sha256"
	"crypto/subtle"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/drupe-cache/drupe/cache"
	"github.com/drupe-cache/drupe/internal/hex32"
	"github.com/drupe-cache/drupe/internal/shareformat"
)

const (
	// recordFormat is the version of the stored record, which docs/private-links.md describes. A
	// change needs a migration.
	recordFormat  = 1
	maxRecordSize = 1 << 20
	// maxWrongTries is how many wrong passphrases lock a link for good.
	maxWrongTries = 10
)

var errUnreadable = errors.New("a share's record cannot be read")

// record is the stored state of a share. It outlives the content, so that a dead link can say why
// it is dead. Times are in Unix seconds.
type record struct {
	Format int `json:"format"`
	// Content is the name under which the encrypted bytes are stored. No name is used twice.
	Content string `json:"content"`
	Size    int64  `json:"size"`
	Maker   string `json:"maker,omitempty"`
	Created int64  `json:"created"`
	Expires int64  `json:"expires"`

	// Downloads is how many claims the link allows in all.
	Downloads  int    `json:"downloads"`
	Passphrase bool   `json:"passphrase,omitempty"`
	Access     digest `json:"access"`
	Proof      digest `json:"proof"`

	Claims []claim `json:"claims,omitempty"`
	// WrongTries has a random name for each wrong passphrase, so that a write that is repeated
	// counts once.
	WrongTries []string `json:"misses,omitempty"`
	// Locked and Revoked are when the link was locked and when it was revoked, or 0 if it was not.
	Locked  int64 `json:"locked,omitempty"`
	Revoked int64 `json:"revoked,omitempty"`
	// Released says that the content is no longer needed. It is stored before the content is
	// removed, so that a node whose clock is behind grants no claim on that content.
	Released bool `json:"released,omitempty"`
}

// claim is one download that a reader has been granted.
type claim struct {
	Ticket digest `json:"ticket"`
	At     int64  `json:"at"`
	// Until is when the reader's lease expires, or 0 once the reader has given it up.
	Until int64 `json:"until,omitempty"`
}

// digest is the SHA-256 of a secret, in hex. Records hold only digests, so whoever reads a record
// can do nothing with it.
type digest string

func digestOf(secret shareformat.Secret) digest {
	sum := sha256.Sum256(secret[:])
	return digest(hex.EncodeToString(sum[:]))
}

// matches reports, in constant time, whether d is the digest of secret.
func (d digest) matches(secret shareformat.Secret) bool {
	return subtle.ConstantTimeCompare([]byte(d), []byte(digestOf(secret))) == 1
}

// decodeRecord parses the stored record of the share id. It returns errUnreadable for one that is
// damaged or has a newer format.
func decodeRecord(id shareformat.ID, text []byte) (*record, error) {
	r := &record{}
	err := json.Unmarshal(text, r)
	if r.Format > recordFormat {
		return nil, fmt.Errorf("%w: %s has format %d and this version of Drupe reads format %d", errUnreadable, id, r.Format, recordFormat)
	}
	if named, ok := idOfContent(r.Content); err != nil || !ok || named != id || r.Format < 1 || r.Downloads < 1 {
		return nil, fmt.Errorf("%w: %s is damaged", errUnreadable, id)
	}
	return r, nil
}

// encode returns the record as it is stored: one line of JSON.
func (r *record) encode() []byte {
	text, _ := json.Marshal(r) // it has only strings and numbers
	return append(text, '\n')
}

// maker returns the key of the share's maker, or the zero Owner if none was recorded.
func (r *record) maker() cache.Owner {
	owner, _ := hex32.ParseLower(r.Maker)
	return owner
}

// state returns the link's state at now and, if the link is dead, since when.
func (r *record) state(now time.Time) (_ shareformat.State, ended int64) {
	switch {
	case r.Revoked != 0:
		return shareformat.Revoked, r.Revoked
	case len(r.Claims) >= r.Downloads:
		return shareformat.Used, r.Claims[len(r.Claims)-1].At
	case r.Locked != 0:
		return shareformat.Locked, r.Locked
	case r.Released || now.Unix() >= r.Expires:
		return shareformat.Expired, r.Expires
	}
	return shareformat.Open, 0
}

// checkOpen returns nil while a download can be claimed, and otherwise the ErrDead that says why
// not.
func (r *record) checkOpen(now time.Time) error {
	if state, _ := r.state(now); state != shareformat.Open {
		return deadError(state)
	}
	return nil
}

// neededUntil returns the Unix time until which the content must be kept, unless the record
// changes. That is the later of the link's expiry, if it can still be claimed, and the expiry of
// the last lease (a reader's time to finish a download). It is 0 if the link is revoked, or its
// content has been given up (Released).
func (r *record) neededUntil(now time.Time) (until int64) {
	if r.Released || r.Revoked != 0 {
		return 0
	}
	if r.checkOpen(now) == nil {
		until = r.Expires
	}
	for _, c := range r.Claims {
		until = max(until, c.Until)
	}
	return until
}

// claimOf returns a pointer to the ticket's claim within the record, or nil if the ticket has none.
func (r *record) claimOf(ticket shareformat.Secret) *claim {
	wanted := digestOf(ticket)
	if i := slices.IndexFunc(r.Claims, func(c claim) bool { return c.Ticket == wanted }); i >= 0 {
		return &r.Claims[i]
	}
	return nil
}

// checkLease returns nil if the ticket may download now: it has a claim, its lease has not expired,
// and the link is not revoked.
func (r *record) checkLease(ticket shareformat.Secret, now time.Time) error {
	switch c := r.claimOf(ticket); {
	case c == nil:
		return ErrNoClaim
	case r.Revoked != 0:
		return deadError(shareformat.Revoked)
	case r.Released || now.Unix() >= c.Until:
		return errLeaseExpired
	}
	return nil
}

// status returns what clients are told of the share. With forMaker it adds when each download was
// claimed, and whether any of them can still be resumed.
func (r *record) status(now time.Time, forMaker bool) shareformat.Status {
	status := shareformat.Status{
		Size: r.Size, Created: r.Created, Expires: r.Expires, Downloads: r.Downloads, DownloadsLeft: r.Downloads - len(r.Claims),
		Passphrase: r.Passphrase, TriesLeft: maxWrongTries - len(r.WrongTries),
	}
	if status.State, status.Ended = r.state(now); forMaker {
		status.Opened = make([]int64, len(r.Claims))
		needed := r.neededUntil(now)
		for i, c := range r.Claims {
			status.Opened[i] = c.At
			status.Resumable = status.Resumable || min(c.Until, needed) > now.Unix()
		}
	}
	return status
}
