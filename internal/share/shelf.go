package share

import (
	"context"
	"io"
	"regexp"
	"time"

	"github.com/drupe-cache/drupe/cache"
	"github.com/drupe-cache/drupe/internal/shareformat"
)

// These are below .drupe, in a folder and in a bucket alike.
const (
	sharesFolder  = "shares/"
	recordFolder  = sharesFolder + "records/"
	contentFolder = sharesFolder + "content/"
)

// shelf is where records and contents are kept. A write is durable when it returns.
type shelf interface {
	// prepare makes sure that the shelf can be used.
	prepare(ctx context.Context) error
	list(ctx context.Context, folder string) ([]item, error)

	// read gives ErrUnknown if there is no record.
	read(ctx context.Context, id shareformat.ID) (text []byte, version string, err error)
	// swap gives s3.ErrChanged unless the record has that version or, given "", is absent. The caller holds the share's lock.
	swap(ctx context.Context, id shareformat.ID, text []byte, version string) error
	removeRecord(ctx context.Context, id shareformat.ID) error

	putContent(ctx context.Context, name string, written *cache.Writer) error
	openContent(ctx context.Context, name string, start, end, size int64) (io.ReadCloser, error)
	removeContent(ctx context.Context, name string) error
}

// item is an entry of a listing.
type item struct {
	name     string
	size     int64
	modified time.Time
}

var contentName = regexp.MustCompile(`^([0-9a-f]{32})_[0-9a-f]{32}$`)

// newContentName has a random part, so that a second upload to one id cannot replace the first one's bytes.
func newContentName(id shareformat.ID) string {
	return id.String() + "_" + shareformat.IDOf(shareformat.NewSecret()).String()
}

func idOfContent(name string) (shareformat.ID, bool) {
	if match := contentName.FindStringSubmatch(name); match != nil {
		return shareformat.ParseID(match[1])
	}
	return shareformat.ID{}, false
}
