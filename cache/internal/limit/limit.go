// Package limit has the arithmetic of a store's limits: what fits and whether a start
// has tightened them (limit.go, settling.go), what is reserved beside the blobs (rooms.go),
// and what the log says of uploads that are removed or lost (report.go).
// The folder and the bucket both use it.
package limit

import (
	"time"

	"github.com/drupe-cache/drupe/cache/internal/blob"
)

// Setting is the name of the setting behind a limit, as the log gives it to the operator.
type Setting string

// The settings that can remove uploads.
const (
	TotalSize  Setting = "MAX_TOTAL_SIZE"
	TotalFiles Setting = "MAX_TOTAL_FILES"
	FileAge    Setting = "MAX_FILE_AGE_DAYS"
	BucketSize Setting = "S3_MAX_TOTAL_SIZE"
)

// Applied is the limits that a start applies to uploads, as they are stored in JSON for the next
// start to compare its own with. 0 is no limit, so the zero value stands for uploads that no limit
// has been applied to.
type Applied struct {
	Bytes int64         `json:"bytes"`
	Files int64         `json:"files"`
	Age   time.Duration `json:"age"`
}

// IsTighter reports whether one limit allows less than another, where 0 allows anything.
func IsTighter[T ~int64](limit, than T) bool { return limit != 0 && (than == 0 || limit < than) }

// AllowsMoreThan reports whether any of the limits is looser than its counterpart in other.
func (a Applied) AllowsMoreThan(other Applied) bool {
	return IsTighter(other.Bytes, a.Bytes) || IsTighter(other.Files, a.Files) || IsTighter(other.Age, a.Age)
}

// Exceeded names the limit that an amount is over, and reports whether that is tighter than it was
// before. If the amount is over both, it prefers one that is tighter.
func (a Applied) Exceeded(u blob.Usage, before Applied) (setting Setting, isTighter bool) {
	overBytes, overFiles := a.Bytes > 0 && u.Bytes > a.Bytes, a.Files > 0 && u.Files > a.Files
	switch {
	case overBytes && IsTighter(a.Bytes, before.Bytes):
		return TotalSize, true
	case overFiles:
		return TotalFiles, IsTighter(a.Files, before.Files)
	}
	return TotalSize, false
}

// Capacity is a limit on bytes and on files. 0 is no limit.
type Capacity struct{ Bytes, Files int64 }

// Allows reports whether an amount is within the capacity.
func (c Capacity) Allows(u blob.Usage) bool {
	return (c.Bytes == 0 || u.Bytes <= c.Bytes) && (c.Files == 0 || u.Files <= c.Files)
}
