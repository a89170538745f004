package upstream

import (
	"errors"
	"fmt"
	"io"
	"net/http"

	"github.com/drupe-cache/drupe/cache"
	"github.com/drupe-cache/drupe/internal/mediatype"
)

const (
	// verifyFirstSize is the largest blob that is verified before its first byte
	// is sent, so that a wrong source can be passed over unseen.
	verifyFirstSize = 1 << 20
	copyBufferSize  = 128 << 10
)

var errOverCap = errors.New("the blob is over the size cap")

// fly is the goroutine of a flight.
func (f *Fetcher) fly(fl *flight, request Request) {
	err := f.takeTurn(f.closing)
	if err == nil {
		err = f.fill(fl, request)
		f.endTurn()
	}
	f.land(fl, request.Hash, err)
}

func (f *Fetcher) fill(fl *flight, request Request) error {
	// A flight that landed since the caller's miss may have stored it.
	if blob, err := f.store.Get(request.Hash); err == nil {
		held := newSpool(blob.File)
		defer held.release()
		held.complete(blob.Info)
		fl.offer(held)
		return nil
	}
	outcome := ErrNotFound
	for _, from := range f.sources(request) {
		err := f.download(fl, request.Hash, from)
		switch {
		case err == nil:
			return nil
		case f.closing.Err() != nil:
			return f.closing.Err()
		case errors.Is(err, errOverCap), errors.Is(err, cache.ErrNoSpace):
			return &Redirect{URL: from.public()}
		case !errors.Is(err, errAbsent):
			outcome = fmt.Errorf("%w, though one failed or sent wrong bytes", ErrNotFound)
		}
		f.logFailure(from, err)
	}
	return outcome
}

// download tries one source. On success its spool is on offer, whole and verified.
func (f *Fetcher) download(fl *flight, h cache.Hash, from source) error {
	answer, err := f.client.ask(f.closing, http.MethodGet, from)
	if err != nil {
		return err
	}
	defer answer.Close()
	if f.overCap(answer.size) {
		return errOverCap
	}
	writer, err := f.store.Create()
	if err != nil {
		return err
	}
	d := &download{fetcher: f, flight: fl, hash: h, answer: answer, writer: writer, spool: newSpool(writer)}
	defer d.spool.release()
	if err := d.run(); err != nil {
		fl.offer(nil)
		d.spool.fail(err)
		return err
	}
	return nil
}

func (f *Fetcher) overCap(size int64) bool {
	return f.options.MaxBytes > 0 && size > f.options.MaxBytes
}

// download moves one source's answer into the store.
type download struct {
	fetcher *Fetcher
	flight  *flight
	hash    cache.Hash
	answer  *answer
	writer  *cache.Writer
	spool   *spool

	size    int64
	offered bool
}

func (d *download) run() error {
	if _, err := io.CopyBuffer(d, d.answer, make([]byte, copyBufferSize)); err != nil {
		return err
	}
	info, _, err := d.writer.Commit(d.hash, d.answer.declaredType, nil)
	if errors.Is(err, cache.ErrMismatch) {
		return err
	}
	if err != nil { // the bytes are right, so readers get them all the same
		d.fetcher.options.Log.Info().Stringer("blob", d.hash).Err(err).Msg("a fetched blob was served but not kept")
		info = d.describe(d.size)
	}
	d.spool.complete(info)
	if !d.offered {
		d.flight.offer(d.spool)
	}
	return nil
}

func (d *download) Write(p []byte) (int, error) {
	if d.fetcher.overCap(d.size + int64(len(p))) {
		return 0, errOverCap
	}
	n, err := d.writer.Write(p)
	if err != nil {
		return n, err
	}
	d.size += int64(n)
	d.spool.arrived(d.size)
	if !d.offered && max(d.size, d.answer.size) > verifyFirstSize {
		d.offered = true
		d.spool.describe(d.describe(d.answer.size))
		d.flight.offer(d.spool)
	}
	return n, nil
}

// describe tells what is known of a blob that is not in the store.
func (d *download) describe(size int64) cache.Info {
	head := make([]byte, min(d.size, mediatype.HeadSize))
	n, _ := d.writer.ReadAt(head, 0) // on a failure the declared type decides
	return cache.Info{Hash: d.hash, Size: size, Type: mediatype.Choose(d.answer.declaredType, head[:n])}
}
