package s3

import (
	"net/http"
	"sync/atomic"
	"time"
)

// ClockError is how far Now can be from the store's clock.
const ClockError = 2 * time.Second

// clock is this machine's, corrected only when the store's Date shows it to be wrong.
// So it runs evenly, though Date has whole seconds.
type clock struct{ offset atomic.Int64 }

func (c *clock) observe(header string, sent, received time.Time) {
	date, err := http.ParseTime(header)
	if err != nil {
		return
	}
	// Servers cache their Date for up to a second, beside rounding it down.
	least, most := date.Sub(received), date.Add(ClockError).Sub(sent)
	offset := time.Duration(c.offset.Load())
	c.offset.Store(int64(min(max(offset, least), most)))
}

// Now is the store's time, on which all its users can agree.
func (b *Bucket) Now() time.Time {
	return time.Now().Round(0).Add(time.Duration(b.clock.offset.Load()))
}
