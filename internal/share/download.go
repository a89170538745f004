package share

import (
	"context"
	"errors"
	"io"
	"time"

	"github.com/drupe-cache/drupe/internal/shareformat"
)

// renewalInterval is how often a running download renews its lease, and so learns of a revocation
// on another node.
const renewalInterval = 30 * time.Second

// Download gives a reader who has claimed a download access to the share's encrypted bytes. It must
// not be used concurrently.
type Download struct {
	// Size is that of the whole content.
	Size int64

	store   *Store
	ctx     context.Context
	id      shareformat.ID
	ticket  shareformat.Secret
	content string
	// renewed is when renew was last called.
	renewed time.Time
	// wasTracked says whether the usage table had the share at the last read.
	wasTracked bool
}

// Download renews the lease of a ticket that has claimed a download, and returns its access to the
// content. It returns ErrNoClaim for any other ticket, and ErrDead if the lease has expired or the
// link is revoked.
func (s *Store) Download(ctx context.Context, id shareformat.ID, ticket shareformat.Secret) (*Download, error) {
	r, _, err := s.read(ctx, id)
	if err == nil {
		err = r.checkLease(ticket, s.options.Now())
	}
	if err != nil {
		return nil, err
	}
	d := &Download{Size: r.Size, store: s, ctx: ctx, id: id, ticket: ticket, content: r.Content, wasTracked: true}
	return d, d.renew()
}

// renew extends the lease. It fails only if the lease has expired or the link is revoked, since a
// failed write is no reason to cut a download that has been granted.
func (d *Download) renew() error {
	d.renewed = d.store.options.Now()
	_, err := d.store.update(d.ctx, d.id, func(r *record, now time.Time) error { return r.renew(d.ticket, now) })
	if errors.Is(err, ErrDead) {
		return err
	}
	return nil
}

// Open returns a reader of length bytes from start on. Reading renews the lease, and fails once the
// link is revoked or the lease has reached its limit.
func (d *Download) Open(start, length int64) (io.ReadCloser, error) {
	body, err := d.store.backend.openContent(d.ctx, d.content, start, start+length, d.Size)
	if err != nil {
		return nil, err
	}
	return leasedBody{body, d}, nil
}

// leasedBody reads a share's content, and keeps its download's lease renewed.
type leasedBody struct {
	io.ReadCloser
	download *Download
}

// Read reads from the content. It first renews the lease if that is due, or if the share has just
// left the usage table.
func (b leasedBody) Read(p []byte) (int, error) {
	d := b.download
	// A share that has left the usage table has most likely been revoked. Renewing finds out.
	isTracked := d.store.usage.has(d.id, d.content)
	if d.wasTracked && !isTracked || d.store.options.Now().Sub(d.renewed) >= renewalInterval {
		if err := d.renew(); err != nil {
			return 0, err
		}
	}
	d.wasTracked = isTracked
	return b.ReadCloser.Read(p)
}
