package s3

import (
	"net/http"
	"sync/atomic"
	"time"
)

// MaxClockError is how far Now can be from the store's clock.
const MaxClockError = 2 * time.Second

// clock estimates the store's time, as an offset from this machine's clock. The offset changes only
// when a Date header shows it to be wrong, so the time runs evenly although Date has whole seconds.
type clock struct{ offset atomic.Int64 }

// observe moves the offset as little as is needed to agree with a response's Date header. sent and
// received are this machine's times of the request and the response.
func (c *clock) observe(header string, sent, received time.Time) {
	date, err := http.ParseTime(header)
	if err != nil {
		return
	}
	// Date can be two seconds behind: servers round it down, and cache it for up to a second.
	least, most := date.Sub(received), date.Add(MaxClockError).Sub(sent)
	offset := time.Duration(c.offset.Load())
	c.offset.Store(int64(min(max(offset, least), most)))
}

// Now returns the store's time, to within MaxClockError, so that all nodes can agree on it. Before the
// first successful response it is this machine's time.
func (b *Bucket) Now() time.Time {
	return time.Now().Round(0).Add(time.Duration(b.clock.offset.Load()))
}
