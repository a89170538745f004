package client

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"strconv"
	"time"

	"golang.org/x/net/http/httpguts"

	"github.com/drupe-cache/drupe/internal/bytesize"
	"github.com/drupe-cache/drupe/internal/media"
)

const (
	// maxChunkSize is the largest chunk that is sent, and so the most that a lost connection can
	// waste.
	maxChunkSize = 8 << 20
	// maxRegressions is how often a server may forget chunks that it had accepted before the client
	// gives up on chunks.
	maxRegressions = 3
)

// errNoChunks means that the blob must be sent in one PUT, although the server offered chunks.
var errNoChunks = errors.New("chunks do not work")

// offersChunks reports whether the headers of an OPTIONS response advertise PATCH.
func offersChunks(header http.Header) bool {
	return httpguts.HeaderValuesContainsToken(header.Values("Allow"), http.MethodPatch) || header.Get("Accept-Patch") != ""
}

// sendChunks sends the missing ranges in order, in chunks of at most limit bytes, and returns the
// blob's descriptor as JSON. Chunks shrink after a 413 or a network failure, and grow again after a
// success. It returns errNoChunks if chunks do not work with this server.
func (u *upload) sendChunks(ctx context.Context, limit int64) ([]byte, error) {
	resumed := len(u.uploaded) > 0
	if resumed {
		u.client.options.Notice(fmt.Sprintf("resuming: the server has %s of %s", bytesize.Format(u.uploaded.size()), bytesize.Format(u.blob.Size)))
	}
	for size, regressions := limit, 0; regressions <= maxRegressions; {
		part, before := u.uploaded.firstGap(u.blob.Size), u.uploaded.size()
		if part.end = min(part.end, part.start+size); part.size() == 0 {
			return u.describeAssembled(ctx)
		}
		answer, err := u.sendChunk(ctx, part)
		switch status := statusOf(err); {
		case answer != nil:
			return answer, nil
		case err == nil:
			u.markProgress()
			u.skipExpect, size = true, min(size+size/4, limit)
		case status == http.StatusRequestEntityTooLarge && part.size() > smallBody:
			limit = max(part.size()/2, smallBody)
			u.skipExpect, size = false, limit
		case status == http.StatusConflict && resumed: // the wrong bytes may be an earlier run's, and are dropped now
			u.uploaded, resumed = nil, false
		case before == 0 && rejectsChunks(err):
			return nil, errNoChunks
		default:
			if isNetworkError(err) {
				size = max(part.size()/2, min(smallBody, limit))
			}
			if err := u.resync(ctx, err); err != nil {
				return nil, err
			}
		}
		if now := u.uploaded.size(); now < before || now == before && err == nil {
			regressions++
		}
	}
	return nil, errNoChunks
}

// rejectsChunks reports whether the error from a first chunk suggests that the server takes no
// chunks: its PATCH is another protocol, or only a word in a stock Allow header. If the blob itself
// was refused, the PUT that follows is refused too.
func rejectsChunks(err error) bool {
	statusErr, ok := errors.AsType[*StatusError](err)
	return ok && !statusErr.Temporary() && statusErr.Status != http.StatusConflict && statusErr.Status != http.StatusRequestEntityTooLarge
}

// resync backs off after a failed chunk, and then asks the server which ranges it has. It returns
// an error if the upload should not be retried.
func (u *upload) resync(ctx context.Context, cause error) error {
	if err := u.wait(ctx, cause); err != nil {
		return err
	}
	return u.retry(ctx, func() error { return u.preflight(ctx) })
}

// sendChunk sends one range with PATCH. It returns the descriptor if the server answers with one.
// Otherwise it updates uploaded and returns nil, even if the blob is complete.
func (u *upload) sendChunk(ctx context.Context, part span) (descriptor []byte, err error) {
	r := u.request(http.MethodPatch, "Content-Type", media.UnknownType, "Upload-Type", u.blob.Type,
		"Upload-Length", strconv.FormatInt(u.blob.Size, 10), "Upload-Offset", strconv.FormatInt(part.start, 10))
	if u.ttl == 0 { // otherwise the expiry that an earlier run asked for would stay
		r.header.Set("Upload-Expiration", "none")
	}
	answer, header, err := u.sendBody(ctx, r, part)
	if err != nil {
		return nil, err
	}
	if _, ok := u.client.options.Server.parseDescriptor(answer); ok {
		return answer, nil
	}
	if reported := parseSpans(header.Get("Upload-Ranges"), u.blob.Size); len(reported) > 0 {
		u.uploaded = reported
	}
	u.uploaded = u.uploaded.with(part)
	return nil, nil
}

// describeAssembled builds a descriptor for a server that has every chunk but has sent no
// descriptor. It first checks with HEAD that the server has the blob, and returns errNoChunks if
// not.
func (u *upload) describeAssembled(ctx context.Context) ([]byte, error) {
	header, err := u.client.sendForHeader(ctx, request{action: Uploading, method: http.MethodHead, url: u.client.options.Server.urlFor(u.blob.Hash)})
	if err != nil || header.Get("Content-Length") != strconv.FormatInt(u.blob.Size, 10) {
		return nil, errNoChunks
	}
	return json.Marshal(Descriptor{SHA256: u.blob.Hash, Type: u.blob.Type, Uploaded: time.Now().Unix()})
}
