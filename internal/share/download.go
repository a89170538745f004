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
}

// Download refuses all but a ticket that has won and still holds.
func (s *Store) Download(ctx context.Context, id shareformat.ID, ticket shareformat.Secret) (*Download, error) {
	d := &Download{store: s, ctx: ctx, id: id, ticket: ticket}
	return d, d.renew()
}

func (d *Download) renew() error {
	d.renewed = d.store.options.Now()
	r, err := d.store.update(d.ctx, d.id, func(r *record, now time.Time) error { return r.renew(d.ticket, now) })
	if err == nil {
		d.Size, d.content = r.Size, r.Content
	}
	return err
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
	if !d.store.tally.knows(d.id, d.content) {
		return 0, errHoldOver
	}
	if d.store.options.Now().Sub(d.renewed) >= renewalInterval {
		// Any other failure is no reason to cut a download that has been paid for.
		if err := d.renew(); errors.Is(err, ErrDead) {
			return 0, err
		}
	}
	return b.ReadCloser.Read(p)
}
