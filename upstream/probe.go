package upstream

import (
	"context"
	"errors"
	"net/http"
	"path"
	"strings"
	"time"

	"github.com/drupe-cache/drupe/cache"
	"github.com/drupe-cache/drupe/internal/mediatype"
)

// measureTimeout is short, since there are other ways to answer.
const measureTimeout = time.Second

// Probe asks the sources for a blob's size and type, and downloads nothing.
// The size is -1 if neither the source nor the request gives it.
func (f *Fetcher) Probe(ctx context.Context, request Request) (cache.Info, error) {
	if request.Object != nil {
		return describeObject(ctx, request.Object)
	}
	p, err := f.planFor(request)
	if err != nil {
		return cache.Info{}, err
	}
	found, err := f.locate(ctx, p)
	if err != nil {
		return cache.Info{}, err
	}
	size := found.size
	if size < 0 {
		size = f.measure(ctx, found.from)
	}
	if size < 0 && request.Size > 0 {
		size = request.Size
	}
	return cache.Info{Hash: p.hash, Size: size, Type: typeOf(found.declaredType, p.name, nil)}, nil
}

// typeOf lets a name's extension speak where the source declares nothing.
func typeOf(declared, name string, head []byte) string {
	if mediatype.Specific(declared) == "" {
		return mediatype.OfFile(strings.TrimPrefix(path.Ext(name), "."), head)
	}
	return mediatype.Choose(declared, head)
}

// locate returns the closed answer of the first source that says it has the blob.
func (f *Fetcher) locate(ctx context.Context, p *plan) (*sourceResponse, error) {
	ctx, cancel := mergeContexts(ctx, f.closing)
	defer cancel()
	found, err := race(ctx, f.candidatesFor(p), f.timing.hedge, func(ctx context.Context, from source, _ func()) (*sourceResponse, error) {
		resp, err := f.openSource(ctx, ctx, sourceRequest{from: from, method: http.MethodHead, end: -1})
		if errors.Is(err, errNoHead) {
			resp, err = f.requestFirstByte(ctx, from)
		}
		if err != nil {
			return nil, err
		}
		f.recordSuccess(from)
		return resp, resp.Close()
	})
	return found, asMiss(err)
}

// measure returns the size that a source gives with a range, or -1.
func (f *Fetcher) measure(ctx context.Context, from source) int64 {
	ctx, cancel := context.WithTimeout(ctx, measureTimeout)
	defer cancel()
	resp, err := f.requestFirstByte(ctx, from)
	if err != nil {
		return -1
	}
	_ = resp.Close()
	return resp.size
}

// askForOneByte is a way to learn a blob's size that needs no HEAD and no Content-Length.
func (f *Fetcher) requestFirstByte(ctx context.Context, from source) (*sourceResponse, error) {
	return f.openSource(ctx, ctx, sourceRequest{from: from, method: http.MethodGet, end: 1})
}
