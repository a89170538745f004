package upstream

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/drupe-cache/drupe/cache"
	"github.com/drupe-cache/drupe/internal/pause"
)

const (
	maxPlaylistFiles = 10000
	// maxPlaylistDepth is how many levels of files are mirrored below the first playlist.
	// A master playlist needs two: its variants, and their segments.
	maxPlaylistDepth = 3
	// maxPlaylistFailures keeps a made-up playlist from sending thousands of requests to someone's server.
	maxPlaylistFailures = 32
	maxPlaylistTime     = 6 * time.Hour

	// maxOverloadRetries is how many times one file is tried again after ErrBusy, a 429 or
	// a 503.
	maxOverloadRetries = 8
)

var (
	errPlaylistTooLarge = errors.New("its files together are larger than an upload may be")
	errPlaylistTooLong  = fmt.Errorf("it names more than %d files", maxPlaylistFiles)
	errPlaylistFailing  = fmt.Errorf("%d of its files failed", maxPlaylistFailures)
	errPlaylistGone     = errors.New("it has been deleted, blocked or evicted")
)

// enqueuePlaylist queues a background job that mirrors the files of the blob that m has
// just stored. It does nothing if the blob is not an HLS playlist, or the same job is
// already queued. It returns ErrBusy if the queue is full.
func (f *Fetcher) enqueuePlaylist(m Mirror, info cache.Info) error {
	if !f.holdsPlaylist(info.Hash) {
		return nil
	}
	// The token names only the playlist, so it must not shorten a claim on anything else.
	claim := m.Claim
	claim.KeepLonger = true
	job := &playlistJob{
		fetcher: f, root: playlistEntry{info.Hash, m.URL}, claim: claim,
		allowance: budget{limit: m.MaxBytes}, seen: map[cache.Hash]bool{info.Hash: true},
	}
	key := fmt.Sprint(info.Hash, m.URL, m.Claim)
	if added, err := f.playlists.add(key, claim.Owner); !added {
		return err
	}
	return f.startBackground(func() { f.playlists.run(f.closing, key, job.run) })
}

// playlistJob mirrors all the files that one playlist leads to, through nested playlists
// too, under that playlist's claim.
type playlistJob struct {
	fetcher   *Fetcher
	root      playlistEntry
	claim     cache.Claim
	allowance budget
	abort     context.CancelCauseFunc

	mu sync.Mutex // guards all below
	// next has the files of the level after the one being mirrored.
	next             []playlistEntry
	seen             map[cache.Hash]bool
	mirrored, failed int
	lastFailure      error
	// tooLong is set if files were left out, because there were more than maxPlaylistFiles.
	tooLong bool
}

// run mirrors the playlist's files level by level, HLSConcurrency at a time and down to
// maxPlaylistDepth, and logs the result.
func (j *playlistJob) run() {
	f := j.fetcher
	ctx, cancel := context.WithTimeout(f.closing, maxPlaylistTime)
	defer cancel()
	ctx, j.abort = context.WithCancelCause(ctx)

	f.readPlaylist(j.root, j.enqueue)
	for depth := 1; len(j.next) > 0; depth++ {
		level := j.next
		j.next = nil
		var workers errgroup.Group
		workers.SetLimit(f.options.HLSConcurrency)
		for _, file := range level {
			workers.Go(func() error {
				if ctx.Err() == nil && j.mirror(ctx, file) && depth < maxPlaylistDepth {
					f.readPlaylist(file, j.enqueue)
				}
				return nil
			})
		}
		_ = workers.Wait()
	}

	if j.tooLong {
		j.abort(errPlaylistTooLong)
	}
	log := f.options.Log.With().Stringer("blob", j.root.hash).Int("files", j.mirrored).Logger()
	if ctx.Err() == nil && j.failed == 0 {
		log.Info().Msg("mirrored the files of a playlist")
		return
	}
	log.Warn().Int("failed", j.failed).AnErr("stopped", context.Cause(ctx)).Err(j.lastFailure).Msg("a playlist was mirrored only in part")
}

// mirror mirrors one file, counts the result, and reports whether it succeeded. It aborts
// the job after an error that every other file would meet too, or after
// maxPlaylistFailures.
func (j *playlistJob) mirror(ctx context.Context, file playlistEntry) bool {
	err := j.mirrorWithRetry(ctx, file)
	j.mu.Lock()
	defer j.mu.Unlock()
	switch {
	case err == nil:
		j.mirrored++
	case errors.Is(err, errPlaylistTooLarge), errors.Is(err, errPlaylistGone), errors.Is(err, cache.ErrQuota), errors.Is(err, cache.ErrBanned):
		j.abort(err)
	case ctx.Err() == nil:
		j.lastFailure = fmt.Errorf("%s: %w", file.hash, err)
		if j.failed++; j.failed == maxPlaylistFailures {
			j.abort(errPlaylistFailing)
		}
	}
	return err == nil
}

// mirrorWithRetry mirrors one file. It waits out the source's Retry-After, and tries again
// up to maxOverloadRetries times after an overload, since the source of a long video will
// limit its rate. It returns errPlaylistGone once the root playlist has left the local
// store.
func (j *playlistJob) mirrorWithRetry(ctx context.Context, file playlistEntry) error {
	f := j.fetcher
	m := Mirror{URL: file.url, Hash: &file.hash, Claim: j.claim, MaxBytes: j.allowance.limit}
	for retries := 0; ; {
		if !f.holdsPlaylist(j.root.hash) {
			return errPlaylistGone
		}
		_, _, err := f.mirror(ctx, m, &j.allowance)
		switch {
		case errors.Is(err, errResting): // no request was sent
		case retries < maxOverloadRetries && isOverload(err):
			retries++
		default:
			return err
		}
		if err := pause.For(ctx, f.timing.backOff<<retries); err != nil {
			return err
		}
	}
}

// isOverload reports whether err means that this server or the source is too busy:
// ErrBusy, a 429 or a 503.
func isOverload(err error) bool {
	return errors.Is(err, ErrBusy) || errors.Is(err, statusError(http.StatusTooManyRequests)) || errors.Is(err, statusError(http.StatusServiceUnavailable))
}

// enqueue adds a file to the next level, unless the job has seen it before. Past
// maxPlaylistFiles it sets tooLong instead.
func (j *playlistJob) enqueue(file playlistEntry) {
	j.mu.Lock()
	defer j.mu.Unlock()
	switch {
	case j.seen[file.hash]:
	case len(j.seen) > maxPlaylistFiles:
		j.tooLong = true
	default:
		j.seen[file.hash] = true
		j.next = append(j.next, file)
	}
}
