package upstream

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"net/url"
	"path"
	"slices"

	"github.com/drupe-cache/drupe/cache"
	"github.com/drupe-cache/drupe/internal/media"
	"github.com/drupe-cache/drupe/upstream/internal/limit"
)

// Mirror names a blob to copy from a URL, as an upload.
type Mirror struct {
	// URL is fetched under the address guard. If it is nil, the operator's servers are asked for Hash.
	URL *url.URL
	// Hash is the blob's hash, if that is known. Otherwise the hash must be one of
	// Candidates, if there are any.
	Hash       *cache.Hash
	Candidates []cache.Hash
	// Type is used if the source declares no specific type.
	Type  string
	Claim cache.Claim
	// MaxBytes bounds the blob and, for an HLS playlist, all that it names together. 0 is
	// no limit. Options.MaxBytes applies to each download from a server as well.
	MaxBytes int64
	// Client is as in Request.
	Client netip.Prefix
}

// Mirror stores a blob under a claim. It asks no server if m.Hash is set and the store
// holds that blob. created reports whether the blob is new. For an HLS playlist, Mirror
// then queues a background job that mirrors the files that the playlist names. If that
// queue is full, the error is ErrBusy although the playlist is stored.
func (f *Fetcher) Mirror(ctx context.Context, m Mirror) (info cache.Info, created bool, err error) {
	ctx, cancel := mergeContexts(ctx, f.closing)
	defer cancel()
	if info, created, err = f.mirror(ctx, m, &limit.Budget{}); err == nil {
		err = f.enqueuePlaylist(m, info)
	}
	return info, created, err
}

// mirror stores or claims one blob, without following a playlist, and charges the blob's size to
// allowance. Concurrent mirrors of the same hash and URL wait for one download, and each fetches
// for itself only if that did not store the blob. created reports whether the blob is new.
func (f *Fetcher) mirror(ctx context.Context, m Mirror, allowance *limit.Budget) (info cache.Info, created bool, err error) {
	if err := f.admit(m, 0); err != nil {
		return cache.Info{}, false, err
	}
	if m.Hash == nil {
		return f.fetchAndClaim(ctx, m, allowance)
	}
	if info, err = f.claimStored(m, allowance); !errors.Is(err, cache.ErrNotFound) {
		return info, false, err
	}
	// A client that times out and tries again must not cause a second download.
	key, done := fmt.Sprint(m.Hash, m.URL), make(chan struct{})
	first, isRunning := f.mirrors.LoadOrStore(key, done)
	if !isRunning {
		defer close(done)
		defer f.mirrors.Delete(key)
		return f.fetchAndClaim(ctx, m, allowance)
	}
	// The first mirror may be that of a playlist's job, which outlasts every request.
	select {
	case <-first.(chan struct{}):
	case <-ctx.Done():
		return cache.Info{}, false, ctx.Err()
	}
	if info, err = f.claimStored(m, allowance); !errors.Is(err, cache.ErrNotFound) {
		return info, false, err
	}
	return f.fetchAndClaim(ctx, m, allowance)
}

// admit returns the error with which the store would refuse a mirror's claim on a blob of
// at least size bytes, or nil.
func (f *Fetcher) admit(m Mirror, size int64) error {
	if m.Hash != nil {
		return f.store.AdmitClaim(m.Claim, size, *m.Hash)
	}
	return f.store.AdmitClaim(m.Claim, size, m.Candidates...)
}

// claimStored adds a mirror's claim to a blob in the local store, and returns
// cache.ErrNotFound if the blob is not there. It applies MaxBytes and allowance as a
// download would, or a cached copy would be a way past them.
func (f *Fetcher) claimStored(m Mirror, allowance *limit.Budget) (cache.Info, error) {
	blob, err := f.store.Get(*m.Hash)
	if err != nil {
		return cache.Info{}, err
	}
	_ = blob.File.Close()
	if m.MaxBytes > 0 && blob.Size > m.MaxBytes {
		return cache.Info{}, &tooLargeError{limit: m.MaxBytes}
	}
	if !allowance.Reserve(limit.Client{}, blob.Size) {
		return cache.Info{}, errPlaylistTooLarge
	}
	return f.store.Claim(*m.Hash, m.Claim)
}

// receivedBlob is a completely downloaded blob, not yet stored, with a hash that its
// mirror accepts.
type receivedBlob struct {
	*scratch
	mediaType string
}

// fetchAndClaim races a mirror's sources for the whole blob, charges its size to
// allowance, and stores it under the mirror's claim. The bool reports whether the blob is
// new.
func (f *Fetcher) fetchAndClaim(ctx context.Context, m Mirror, allowance *limit.Budget) (cache.Info, bool, error) {
	order, err := f.mirrorCandidates(ctx, m)
	if err == nil {
		err = f.store.Admit(0)
	}
	if err != nil {
		return cache.Info{}, false, err
	}
	got, err := race(ctx, order, f.timing.hedge, func(ctx context.Context, from source, onProgress func()) (*receivedBlob, error) {
		from.skipNegativeCache = true // the client may have put the blob there a moment ago
		return f.receive(ctx, m, from, onProgress)
	})
	if err != nil {
		return cache.Info{}, false, asMirrorFailure(err)
	}
	defer got.Close()
	if !allowance.Reserve(limit.Client{}, got.size) {
		return cache.Info{}, false, errPlaylistTooLarge
	}
	return got.commit(got.sum(), got.mediaType, &m.Claim)
}

// mirrorCandidates returns the sources for a mirror: the bucket first, if it has the blob,
// and then those of serverCandidates.
func (f *Fetcher) mirrorCandidates(ctx context.Context, m Mirror) (*candidates, error) {
	order, err := f.serverCandidates(m)
	if m.Hash == nil {
		return order, err
	}
	// A blob in the bucket needs no server. The servers stay as fallbacks for a damaged object.
	object, locateErr := f.store.Locate(ctx, *m.Hash)
	switch {
	case errors.Is(locateErr, cache.ErrNotFound):
		return order, err
	case locateErr != nil:
		return nil, locateErr
	case err != nil:
		order = &candidates{}
	}
	order.putFirst(f.bucketSource(object))
	return order, nil
}

// serverCandidates returns a mirror's URL as its only source, behind the address guard.
// For a mirror with no URL it returns the operator's servers, or an error if none can be
// asked.
func (f *Fetcher) serverCandidates(m Mirror) (*candidates, error) {
	if m.URL != nil {
		// A stranger can name any path, so a mirror has a base of its own. Its failures must
		// not count against a hint at the same server.
		base := "mirror " + baseOf(&url.URL{Scheme: m.URL.Scheme, Host: m.URL.Host, Path: path.Dir(m.URL.Path)})
		return singleCandidate(source{base: base, url: m.URL, via: f.loopID, pool: f.guarded, client: m.Client}), nil
	}
	if m.Hash != nil {
		if p, err := f.planFor(Request{Hash: *m.Hash}); err == nil && len(p.sources) > 0 {
			return f.candidatesFor(p), nil
		}
		// A blob that is held comes this far only if its file could not be used.
		if f.store.Holds(*m.Hash) && !f.store.InBucket(*m.Hash) {
			return nil, fmt.Errorf("%w: the URL is this server's own, and its file here is damaged", ErrSourceFailed)
		}
	}
	return nil, fmt.Errorf("%w: the URL is this server's own, and it does not hold the blob", ErrSourceFailed)
}

// receive downloads a mirror's whole blob from one source into temporary storage, and checks its
// hash. It stops early if the store would refuse the claim. The caller must close the result.
func (f *Fetcher) receive(ctx context.Context, m Mirror, from source, onProgress func()) (*receivedBlob, error) {
	t := &transfer{fetcher: f, ctx: ctx, fallbacks: func() *candidates { return &candidates{} }, limit: f.limitFor(from), end: -1, size: -1}
	if m.MaxBytes > 0 && (t.limit == 0 || m.MaxBytes < t.limit) {
		t.limit = m.MaxBytes
	}
	defer t.Close()
	if err := t.begin(ctx, singleCandidate(from)); err != nil {
		return nil, err
	}
	declaredType, s := cmp.Or(media.SpecificType(t.current.declaredType), m.Type), f.newScratch(from)
	err := copyToScratch(s, t, func() error {
		onProgress()
		return f.admit(m, max(t.size, s.size))
	})
	if h := s.sum(); err == nil && !m.accepts(h) {
		err = fmt.Errorf("%w; they have %s", cache.ErrMismatch, h)
		f.recordFailure(from, err)
	}
	if err != nil {
		_ = s.Close()
		return nil, err
	}
	f.recordSuccess(from)
	return &receivedBlob{s, typeOf(declaredType, from.url.Path, s.head())}, nil
}

// localError wraps a failure of this server, such as a full disk or a quota, in which the
// source had no part.
type localError struct{ error }

// copyToScratch copies the whole transfer into s. It calls onProgress whenever the size
// passes a multiple of minProgress, and stops if that fails. Errors from s and onProgress
// are wrapped in localError.
func copyToScratch(s *scratch, t *transfer, onProgress func() error) error {
	buffer := s.fetcher.buffers.Get(bufferSize(t.size))
	defer s.fetcher.buffers.Put(buffer)
	for {
		n, err := t.Read(buffer)
		if _, err := s.Write(buffer[:n]); err != nil {
			return localError{err}
		}
		if errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
		if s.size/minProgress != (s.size-int64(n))/minProgress {
			if err := onProgress(); err != nil {
				return localError{err}
			}
		}
	}
}

// accepts reports whether h is a hash that the mirror asked for. A mirror with neither
// Hash nor Candidates accepts any.
func (m Mirror) accepts(h cache.Hash) bool {
	if m.Hash != nil {
		return h == *m.Hash
	}
	return len(m.Candidates) == 0 || slices.Contains(m.Candidates, h)
}

// asMirrorFailure turns a raceError into the error for the client that asked for the
// mirror. A localError comes before any source's failure. It returns any other error
// unchanged.
func asMirrorFailure(err error) error {
	all, ok := errors.AsType[raceError](err)
	if !ok {
		return err
	}
	if own, ok := errors.AsType[localError](err); ok {
		return own.error
	}
	switch first := all.mostRelevant(); {
	case errors.Is(first, ErrAddressRefused):
		return ErrAddressRefused // without the address, which would show what a private name resolves to
	case errors.Is(first, cache.ErrMismatch), errors.Is(first, ErrTooLarge), errors.Is(first, ErrBusy), errors.Is(first, cache.ErrUnavailable):
		return first
	default:
		return fmt.Errorf("%w: %w", ErrSourceFailed, sourceError(safeMessage(first)))
	}
}
