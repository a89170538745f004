package upstream

import (
	"bufio"
	"context"
	"errors"
	"io"
	"slices"
)

// directFetch is one reader's own read of a range, which bypasses the download's spool.
// Its bytes are not stored.
type directFetch struct {
	io.Reader
	// close ends the fetch, and returns the sources whose responses were read.
	close func() []source
}

// openDirectFetch opens the rest of the reader's range: from the local store if the blob
// has been stored meanwhile, and otherwise from a source. It returns nil if that fails, or
// ctx ends first. For a seek only a source that serves ranges will do, since any other is
// no faster than the download.
func (r *reader) openDirectFetch(ctx context.Context, seeking bool) *directFetch {
	d, f := r.download, r.download.fetcher
	if blob, err := f.store.Get(d.hash); err == nil {
		if r.info.Size < 0 || r.info.Size == blob.Size {
			return &directFetch{io.NewSectionReader(blob.File, r.offset, blob.Size-r.offset), func() []source {
				_ = blob.File.Close()
				return nil
			}}
		}
		_ = blob.File.Close()
		return nil
	}

	bodyCtx, cancel := mergeContexts(r.ctx, d.outcomeKnown)
	t := &transfer{
		fetcher: f, ctx: bodyCtx, fallbacks: func() *candidates { return f.fallbackCandidates(r.plan) },
		limit: f.limitFor(d.from), direct: true, needsRange: seeking,
		offset: r.offset, end: r.end, size: r.info.Size,
	}
	direct := &directFetch{t, func() []source {
		_ = t.Close()
		cancel()
		return t.usedSources
	}}
	// The source that has been sending is the best bet, unless it has failed or is too slow.
	order, usedSources := t.fallbacks(), *d.usedSources.Load()
	if sending := r.plan.adopt(usedSources[len(usedSources)-1]); seeking || errors.Is(d.spool.progress().err, errNoRoom) {
		order.putFirst(sending)
	} else {
		order.putLast(sending)
	}
	if err := t.begin(ctx, order); err != nil {
		if servesNoRanges(err) && r.plan.key() == d.planKey {
			d.noRanges.Store(true)
		}
		direct.close()
		return nil
	}
	return direct
}

// servesNoRanges reports whether a lost race shows that no source serves ranges of the
// blob: at least one ignored Range, and all the others lack the blob. It is false if a
// source failed otherwise, since that one might yet serve a range.
func servesNoRanges(err error) bool {
	all, _ := errors.AsType[raceError](err)
	return errors.Is(err, errNoRanges) &&
		!slices.ContainsFunc(all, func(err error) bool { return !errors.Is(err, errNoRanges) && !errors.Is(err, errAbsent) })
}

// lookahead is a reader that returns its last bytes together with io.EOF. That lets the
// caller hold them back for the hash check when the blob's size is unknown.
type lookahead struct{ *bufio.Reader }

func (l lookahead) Read(p []byte) (int, error) {
	n, err := l.Reader.Read(p)
	if err == nil {
		_, err = l.Peek(1)
	}
	if err != nil && !errors.Is(err, io.EOF) {
		return 0, err
	}
	return n, err
}
