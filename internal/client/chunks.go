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
	"github.com/drupe-cache/drupe/internal/mediatype"
)

const (
	// largestChunk is the most that a cut can cost.
	largestChunk = 8 << 20
	// maxSetbacks is how often a server may forget chunks that it had taken.
	maxSetbacks = 3
)

// errNoChunks means that the blob has to go whole, whatever the server offered.
var errNoChunks = errors.New("chunks do not work")

func offersChunks(header http.Header) bool {
	return httpguts.HeaderValuesContainsToken(header.Values("Allow"), http.MethodPatch) || header.Get("Accept-Patch") != ""
}

// sendChunks fills the gaps in order. Chunks shrink when they fail, and grow again when they get through.
func (u *upload) sendChunks(ctx context.Context, limit int64) ([]byte, error) {
	resumed := len(u.held) > 0
	if resumed {
		u.client.options.Notice(fmt.Sprintf("resuming: the server has %s of %s", bytesize.Format(u.held.size()), bytesize.Format(u.blob.Size)))
	}
	for size, setbacks := limit, 0; setbacks <= maxSetbacks; {
		part, before := u.held.firstGap(u.blob.Size), u.held.size()
		if part.end = min(part.end, part.start+size); part.size() == 0 {
			return u.describeAssembled(ctx)
		}
		answer, err := u.sendChunk(ctx, part)
		switch status := statusOf(err); {
		case answer != nil:
			return answer, nil
		case err == nil:
			u.progressed()
			u.sendAtOnce, size = true, min(size+size/4, limit)
		case status == http.StatusRequestEntityTooLarge && part.size() > smallBody:
			limit = max(part.size()/2, smallBody)
			u.sendAtOnce, size = false, limit
		case status == http.StatusConflict && resumed: // the wrong bytes may be an earlier run's, and are dropped now
			u.held, resumed = nil, false
		case before == 0 && rejectsChunks(err):
			return nil, errNoChunks
		default:
			if isNetworkError(err) {
				size = max(part.size()/2, min(smallBody, limit))
			}
			if err := u.regain(ctx, err); err != nil {
				return nil, err
			}
		}
		if now := u.held.size(); now < before || now == before && err == nil {
			setbacks++
		}
	}
	return nil, errNoChunks
}

// rejectsChunks is for a server whose PATCH is another protocol, or only a word in a stock Allow header.
// If it is the blob that is refused, PUT will say so too.
func rejectsChunks(err error) bool {
	answer, ok := errors.AsType[*StatusError](err)
	return ok && !answer.Temporary() && answer.Status != http.StatusConflict && answer.Status != http.StatusRequestEntityTooLarge
}

// regain waits out a failure, and then asks what arrived.
func (u *upload) regain(ctx context.Context, cause error) error {
	if err := u.wait(ctx, cause); err != nil {
		return err
	}
	return u.retry(ctx, func() error { return u.askFirst(ctx) })
}

// sendChunk returns the descriptor if the blob is now whole, and else notes what is held.
func (u *upload) sendChunk(ctx context.Context, part span) (descriptor []byte, err error) {
	r := u.request(http.MethodPatch, "Content-Type", mediatype.Unknown, "Upload-Type", u.blob.Type,
		"Upload-Length", strconv.FormatInt(u.blob.Size, 10), "Upload-Offset", strconv.FormatInt(part.start, 10))
	if u.ttl == 0 { // or that of an earlier run would stay
		r.header.Set("Upload-Expiration", "none")
	}
	answer, header, err := u.sendBody(ctx, r, part)
	if err != nil {
		return nil, err
	}
	if _, ok := u.client.options.Server.parseDescriptor(answer); ok {
		return answer, nil
	}
	if said := parseSpans(header.Get("Upload-Ranges"), u.blob.Size); len(said) > 0 {
		u.held = said
	}
	u.held = u.held.with(part)
	return nil, nil
}

// describeAssembled is for a server that has every chunk, and has not said that it has the blob.
func (u *upload) describeAssembled(ctx context.Context) ([]byte, error) {
	header, err := u.client.ask(ctx, request{action: Uploading, method: http.MethodHead, url: u.client.options.Server.at(u.blob.Hash)})
	if err != nil || header.Get("Content-Length") != strconv.FormatInt(u.blob.Size, 10) {
		return nil, errNoChunks
	}
	return json.Marshal(Descriptor{SHA256: u.blob.Hash, Type: u.blob.Type, Uploaded: time.Now().Unix()})
}
