package upstream

import (
	"context"
	"errors"
	"net/http"
	"path"
	"strings"
	"time"

	"github.com/drupe-cache/drupe/cache"
	"github.com/drupe-cache/drupe/internal/media"
)

// measureTimeout bounds the request for a blob's size. It is short, since the client can
// be answered without the size.
const measureTimeout = time.Second

// Probe asks the sources for a blob's size and type. The size is -1 if neither the source nor
// the request gives it. Probe downloads the blob only if it is found through a playlist's hints
// alone, since a source that the client did not choose is not taken at its word.
func (f *Fetcher) Probe(ctx context.Context, request Request) (cache.Info, error) {
	if request.Object != nil {
		return describeObject(ctx, request.Object)
	}
	ctx = watchClient(ctx)
	p, err := f.planFor(request)
	if err != nil {
		return cache.Info{}, err
	}
	found, err := f.locate(ctx, p)
	if err != nil && len(p.remembered) > 0 {
		stream, err := f.fetchRemembered(ctx, p, err)
		if err != nil {
			return cache.Info{}, err
		}
		return stream.info, stream.Close()
	} else if err != nil {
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

// typeOf returns a blob's media type from the type that its source declared and its first
// bytes, which may be nil. If the source declared no specific type, the extension of name
// takes its place.
func typeOf(declared, name string, head []byte) string {
	if media.SpecificType(declared) == "" {
		return media.TypeOfFile(strings.TrimPrefix(path.Ext(name), "."), head)
	}
	return media.ChooseType(declared, head)
}

// locate races the plan's sources with HEAD, or with a one-byte GET where HEAD is refused.
// It returns the response of the first source that has the blob, already closed.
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

// measure asks a source for the blob's first byte, and returns the blob's size from the
// response, or -1 if that fails or gives none.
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

// requestFirstByte sends a GET for the range 0-0. Its Content-Range gives the blob's size,
// from a source that supports neither HEAD nor Content-Length.
func (f *Fetcher) requestFirstByte(ctx context.Context, from source) (*sourceResponse, error) {
	return f.openSource(ctx, ctx, sourceRequest{from: from, method: http.MethodGet, end: 1})
}
