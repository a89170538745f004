package limit

import (
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/rs/zerolog"

	"github.com/drupe-cache/drupe/cache/internal/blob"
	"github.com/drupe-cache/drupe/internal/bytesize"
)

// summaryInterval is the least time between two summaries of everyday eviction.
const summaryInterval = time.Minute

// Removed counts uploads by the setting that removed them.
type Removed map[Setting]blob.Usage

// Add counts some more uploads. The map may be nil before.
func (r *Removed) Add(setting Setting, more blob.Usage) {
	if *r == nil {
		*r = Removed{}
	}
	(*r)[setting] = blob.AddUsage((*r)[setting], more)
}

// Report logs the uploads that limits remove. Its methods may be called concurrently, and its
// zero value is ready for use once Log is set.
type Report struct {
	Log zerolog.Logger

	mu sync.Mutex // guards the rest
	// everyday and tightened have not been logged yet.
	everyday, tightened       Removed
	adopted, overdue, gaveWay blob.Usage
	lastSummary               time.Time
	// missing is how many uploads were missing at the last call of WarnOfFolder.
	missing int64
}

// CountEveryday counts uploads that were evicted in the ordinary course, for Summarize.
func (r *Report) CountEveryday(more Removed) { r.count(&r.everyday, more) }

// CountTightened counts uploads that a start has removed because of a new or tighter limit, for Warn.
func (r *Report) CountTightened(more Removed) { r.count(&r.tightened, more) }

// CountAdopted counts files that were taken in with no known owner, for WarnOfFolder.
func (r *Report) CountAdopted(more blob.Usage) { r.add(&r.adopted, more) }

// CountOverdue counts uploads that were deleted from the trash because their time was up, for Warn.
func (r *Report) CountOverdue(more blob.Usage) { r.add(&r.overdue, more) }

// CountGaveWay counts uploads that were deleted from the trash because the disk was low, for
// WarnOfFolder.
func (r *Report) CountGaveWay(more blob.Usage) { r.add(&r.gaveWay, more) }

func (r *Report) add(total *blob.Usage, more blob.Usage) {
	r.mu.Lock()
	defer r.mu.Unlock()
	*total = blob.AddUsage(*total, more)
}

func (r *Report) count(into *Removed, more Removed) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for setting, usage := range more {
		into.Add(setting, usage)
	}
}

// Summarize logs one line for the everyday evictions since the last such line, unless there were
// none or that line is less than a minute old.
func (r *Report) Summarize(now time.Time) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if len(r.everyday) == 0 || now.Sub(r.lastSummary).Abs() < summaryInterval {
		return
	}
	r.logEveryday("evicted uploads to keep within the limits")
	r.lastSummary = now
}

// Close logs the everyday evictions that no summary has had yet.
func (r *Report) Close() {
	r.mu.Lock()
	defer r.mu.Unlock()
	if len(r.everyday) > 0 {
		r.logEveryday("since the last summary, the limits have removed more uploads")
	}
}

// logEveryday logs the everyday evictions that have been counted, and forgets them. The caller holds r.mu.
func (r *Report) logEveryday(message string) {
	var total blob.Usage
	var settings []string
	for _, setting := range slices.Sorted(maps.Keys(r.everyday)) {
		total, settings = blob.AddUsage(total, r.everyday[setting]), append(settings, string(setting))
	}
	WithUsage(r.Log.Info(), total).Strs("settings", settings).Msg(message)
	r.everyday = nil
}

// Warn logs a warning for each setting whose tightening has removed uploads since the last call, and
// one for the uploads whose time in the trash has ended. trashTime is how long they can be brought back, or 0 if they were deleted.
func (r *Report) Warn(trashTime time.Duration) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, setting := range slices.Sorted(maps.Keys(r.tightened)) {
		removed := r.tightened[setting]
		fate := " for good, since TRASH_HOURS is 0"
		if trashTime > 0 {
			fate = fmt.Sprintf(", which the trash keeps for TRASH_HOURS (%.6g); to undo this, raise %s and restart. Until then, new uploads evict old ones for good", trashTime.Hours(), setting)
		}
		WithUsage(r.Log.Warn(), removed).Str("setting", string(setting)).
			Msgf("%s is tighter than before, or new to these files, and has removed %s%s", setting, Uploads(removed), fate)
	}
	if r.overdue.Files > 0 {
		WithUsage(r.Log.Warn(), r.overdue).Msgf("TRASH_HOURS are over, so the trash has deleted %s for good", Uploads(r.overdue))
	}
	r.tightened, r.overdue = nil, blob.Usage{}
}

// WarnOfFolder logs a warning for the files that were adopted and those that gave way since the
// last call, and one for all the missing uploads if there are more of them than there were.
func (r *Report) WarnOfFolder(missing blob.Usage) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.adopted.Files > 0 {
		WithUsage(r.Log.Warn(), r.adopted).Msgf("adopted %s with no known owner; such blobs are served, but are in no key's list, and only an admin can delete them", Uploads(r.adopted))
	}
	if r.gaveWay.Files > 0 {
		WithUsage(r.Log.Warn(), r.gaveWay).Msgf("the disk is low, so the trash has given up %s for good", Uploads(r.gaveWay))
	}
	if missing.Files > r.missing {
		WithUsage(r.Log.Warn(), missing).Msgf("the files of %s are missing; is a folder not mounted? The owners are kept for when the files come back, and drupe verify names them", Uploads(missing))
	}
	if missing.Files == 0 && r.missing > 0 {
		r.Log.Info().Msg("no upload's file is missing any longer")
	}
	r.adopted, r.gaveWay, r.missing = blob.Usage{}, blob.Usage{}, missing.Files
}

// Restored logs that a looser limit has brought uploads back, and how many are left in the trash.
// It logs nothing if there are none of either.
func (r *Report) Restored(restored, left blob.Usage) {
	if restored.Files > 0 {
		WithUsage(r.Log.Info(), restored).Msgf("a looser limit has brought %s back from the trash", Uploads(restored))
	}
	if left.Files > 0 {
		WithUsage(r.Log.Warn(), left).Msgf("the trash still has %s that the limits have no room for; to bring them back, raise the limits and restart", Uploads(left))
	}
}

// WithUsage adds a number of uploads and their size to a log event.
func WithUsage(event *zerolog.Event, u blob.Usage) *zerolog.Event {
	return event.Int64("uploads", u.Files).Str("size", bytesize.Format(u.Bytes))
}

// Uploads words an amount of uploads, as in "18 uploads (4.5 MB)".
func Uploads(u blob.Usage) string {
	noun := "uploads"
	if u.Files == 1 {
		noun = "upload"
	}
	return fmt.Sprintf("%d %s (%s)", u.Files, noun, bytesize.Format(u.Bytes))
}
