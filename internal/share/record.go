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
	// recordFormat is described in docs/private-links.md. A change needs a migration.
	recordFormat  = 1
	maxRecordSize = 1 << 20
	maxTries      = 10
)

var errUnreadable = errors.New("a share's record cannot be read")

// record is all that is known of a share, and outlives its content. Times are in Unix seconds.
type record struct {
	Format int `json:"format"`
	// Content is the name of the encrypted bytes, which is never used twice.
	Content string `json:"content"`
	Size    int64  `json:"size"`
	Maker   string `json:"maker,omitempty"`
	Created int64  `json:"created"`
	Expires int64  `json:"expires"`

	Downloads  int    `json:"downloads"`
	Passphrase bool   `json:"passphrase,omitempty"`
	Access     digest `json:"access"`
	Proof      digest `json:"proof"`

	Claims []claim `json:"claims,omitempty"`
	// Misses has a random name for each wrong try, so that a write that is repeated counts once.
	Misses  []string `json:"misses,omitempty"`
	Locked  int64    `json:"locked,omitempty"`
	Revoked int64    `json:"revoked,omitempty"`
	// Released is set before the content is removed, so that a node whose clock is behind grants no claim on it.
	Released bool `json:"released,omitempty"`
}

// claim is one download that was won.
type claim struct {
	Ticket digest `json:"ticket"`
	At     int64  `json:"at"`
	// Until is when the winner's hold ends, or 0 once it is given up.
	Until int64 `json:"until,omitempty"`
}

// digest stands for a secret, so that whoever reads a record can do nothing with it.
type digest string

func digestOf(secret shareformat.Secret) digest {
	sum := sha256.Sum256(secret[:])
	return digest(hex.EncodeToString(sum[:]))
}

func (d digest) isOf(secret shareformat.Secret) bool {
	return subtle.ConstantTimeCompare([]byte(d), []byte(digestOf(secret))) == 1
}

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

func (r *record) encode() []byte {
	text, _ := json.Marshal(r) // it has only strings and numbers
	return append(text, '\n')
}

func (r *record) maker() cache.Owner {
	owner, _ := hex32.ParseLower(r.Maker)
	return owner
}

// state also says since when, if the link is dead.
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

// refusal is nil while a download can be claimed.
func (r *record) refusal(now time.Time) error {
	if state, _ := r.state(now); state != shareformat.Open {
		return deadError(state)
	}
	return nil
}

// neededUntil is when the content may leave, unless the record changes.
func (r *record) neededUntil(now time.Time) (until int64) {
	if r.Released || r.Revoked != 0 {
		return 0
	}
	if r.refusal(now) == nil {
		until = r.Expires
	}
	for _, c := range r.Claims {
		until = max(until, c.Until)
	}
	return until
}

// claimOf returns nil for a ticket that has won nothing.
func (r *record) claimOf(ticket shareformat.Secret) *claim {
	wanted := digestOf(ticket)
	if i := slices.IndexFunc(r.Claims, func(c claim) bool { return c.Ticket == wanted }); i >= 0 {
		return &r.Claims[i]
	}
	return nil
}

// checkHold is nil while a ticket may download.
func (r *record) checkHold(ticket shareformat.Secret, now time.Time) error {
	switch c := r.claimOf(ticket); {
	case c == nil:
		return ErrNoClaim
	case r.Revoked != 0:
		return deadError(shareformat.Revoked)
	case r.Released || now.Unix() >= c.Until:
		return errHoldOver
	}
	return nil
}

func (r *record) status(now time.Time, forMaker bool) shareformat.Status {
	status := shareformat.Status{
		Size: r.Size, Created: r.Created, Expires: r.Expires, Downloads: r.Downloads, DownloadsLeft: r.Downloads - len(r.Claims),
		Passphrase: r.Passphrase, TriesLeft: maxTries - len(r.Misses),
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
