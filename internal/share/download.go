package share

import (
	"context"
	"errors"
	"io"
	"time"

	"github.com/drupe-cache/drupe/internal/shareformat"
)

// renewalInterval is how often a download that moves renews its hold, and learns of a revocation on another node.
const renewalInterval = 30 * time.Second

// Download is a winner's way to a share's bytes.
type Download struct {
	Size int64

	store   *Store
	ctx     context.Context
	id      shareformat.ID
	ticket  shareformat.Secret
	content string
	renewed time.Time
	wasHeld bool
}

// Download refuses all but a ticket that has won and still holds.
func (s *Store) Download(ctx context.Context, id shareformat.ID, ticket shareformat.Secret) (*Download, error) {
	r, _, err := s.read(ctx, id)
	if err == nil {
		err = r.checkHold(ticket, s.options.Now())
	}
	if err != nil {
		return nil, err
	}
	d := &Download{Size: r.Size, store: s, ctx: ctx, id: id, ticket: ticket, content: r.Content, wasHeld: true}
	return d, d.renew()
}

// renew fails only if the hold has ended. A write that fails is no reason to cut a download that has been won.
func (d *Download) renew() error {
	d.renewed = d.store.options.Now()
	_, err := d.store.update(d.ctx, d.id, func(r *record, now time.Time) error { return r.renew(d.ticket, now) })
	if errors.Is(err, ErrDead) {
		return err
	}
	return nil
}

// Open returns a part of the bytes, which fails once the link is revoked.
func (d *Download) Open(start, length int64) (io.ReadCloser, error) {
	body, err := d.store.shelf.openContent(d.ctx, d.content, start, start+length, d.Size)
	if err != nil {
		return nil, err
	}
	return heldBody{body, d}, nil
}

type heldBody struct {
	io.ReadCloser
	download *Download
}

func (b heldBody) Read(p []byte) (int, error) {
	d := b.download
	// A share that has left the tally has most likely been revoked, which its record will tell.
	isHeld := d.store.tally.knows(d.id, d.content)
	if d.wasHeld && !isHeld || d.store.options.Now().Sub(d.renewed) >= renewalInterval {
		if err := d.renew(); err != nil {
			return 0, err
		}
	}
	d.wasHeld = isHeld
	return b.ReadCloser.Read(p)
}
