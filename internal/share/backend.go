package share

import (
	"context"
	"io"
	"regexp"
	"time"

	"github.com/drupe-cache/drupe/cache"
	"github.com/drupe-cache/drupe/internal/shareformat"
)

// The folders of records and contents. They are below .drupe, in a folder and in a bucket alike.
const (
	sharesFolder  = "shares/"
	recordFolder  = sharesFolder + "records/"
	contentFolder = sharesFolder + "content/"
)

// backend stores records and contents, in a folder or in a bucket. A write is durable when it
// returns, and removing what is absent succeeds.
type backend interface {
	// prepare creates or checks what the backend needs before it is written to. It may be called
	// again.
	prepare(ctx context.Context) error
	// list returns the entries of recordFolder or contentFolder.
	list(ctx context.Context, folder string) ([]listEntry, error)

	// read returns a share's record and its version, or ErrUnknown if there is no record.
	read(ctx context.Context, id shareformat.ID) (text []byte, version string, err error)
	// swap writes a record if the stored one has the given version or, for the version "", if there
	// is none. Otherwise it returns s3.ErrChanged. The caller holds the share's lock.
	swap(ctx context.Context, id shareformat.ID, text []byte, version string) error
	removeRecord(ctx context.Context, id shareformat.ID) error

	// putContent stores the bytes that were written to the temp file, under name.
	putContent(ctx context.Context, name string, written *cache.Writer) error
	// openContent returns a content's bytes from start up to end, or errLost if it is absent. size
	// is that of the whole content.
	openContent(ctx context.Context, name string, start, end, size int64) (io.ReadCloser, error)
	removeContent(ctx context.Context, name string) error
}

// listEntry is one file or object in a listing. Its name is without the folder.
type listEntry struct {
	name     string
	size     int64
	modified time.Time
}

// contentName matches what newContentName returns. Its group is the share's id.
var contentName = regexp.MustCompile(`^([0-9a-f]{32})_[0-9a-f]{32}$`)

// newContentName returns a name for a share's content: the id and a random part. That part keeps a
// second upload to one id from replacing the first one's bytes.
func newContentName(id shareformat.ID) string {
	return id.String() + "_" + shareformat.IDOf(shareformat.NewSecret()).String()
}

// idOfContent returns the id of the share that a content belongs to, or false for a name that
// newContentName did not make.
func idOfContent(name string) (shareformat.ID, bool) {
	if match := contentName.FindStringSubmatch(name); match != nil {
		return shareformat.ParseID(match[1])
	}
	return shareformat.ID{}, false
}
