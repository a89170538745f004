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
	"github.com/drupe-cache/drupe/upstream/internal/limit"
	"github.com/drupe-cache/drupe/upstream/internal/playlist"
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
		fetcher: f, root: playlist.File{Hash: info.Hash, URL: m.URL}, claim: claim, client: m.Client,
		allowance: limit.Budget{Limit: m.MaxBytes}, seen: map[cache.Hash]bool{info.Hash: true},
	}
	key := fmt.Sprint(info.Hash, m.URL, m.Claim)
	if added, err := f.playlists.add(key, claim.Owner, m.Client); !added {
		return err
	}
	return f.startBackground(func() { f.playlists.run(f.closing, key, m.Client, job.run) })
}

// playlistJob mirrors all the files that one playlist leads to, through nested playlists
// too, under that playlist's claim.
type playlistJob struct {
	fetcher   *Fetcher
	root      playlist.File
	claim     cache.Claim
	client    limit.Client
	allowance limit.Budget
	abort     context.CancelCauseFunc

	mu sync.Mutex // guards all below
	// next has the files of the level after the one being mirrored.
	next             []playlist.File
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
	log := f.options.Log.With().Stringer("blob", j.root.Hash).Int("files", j.mirrored).Logger()
	if ctx.Err() == nil && j.failed == 0 {
		log.Info().Msg("mirrored the files of a playlist")
		return
	}
	log.Warn().Int("failed", j.failed).AnErr("stopped", context.Cause(ctx)).Err(j.lastFailure).Msg("a playlist was mirrored only in part")
}

// mirror mirrors one file, counts the result, and reports whether it succeeded. It aborts
// the job after an error that every other file would meet too, or after
// maxPlaylistFailures.
func (j *playlistJob) mirror(ctx context.Context, file playlist.File) bool {
	err := j.mirrorWithRetry(ctx, file)
	j.mu.Lock()
	defer j.mu.Unlock()
	switch {
	case err == nil:
		j.mirrored++
	case errors.Is(err, errPlaylistTooLarge), errors.Is(err, errPlaylistGone), errors.Is(err, cache.ErrQuota), errors.Is(err, cache.ErrBanned):
		j.abort(err)
	case ctx.Err() == nil:
		j.lastFailure = fmt.Errorf("%s: %w", file.Hash, err)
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
func (j *playlistJob) mirrorWithRetry(ctx context.Context, file playlist.File) error {
	f := j.fetcher
	m := Mirror{URL: file.URL, Hash: &file.Hash, Claim: j.claim, MaxBytes: j.allowance.Limit, Client: j.client}
	for retries := 0; ; {
		if !f.holdsPlaylist(j.root.Hash) {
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
func (j *playlistJob) enqueue(file playlist.File) {
	j.mu.Lock()
	defer j.mu.Unlock()
	switch {
	case j.seen[file.Hash]:
	case len(j.seen) > maxPlaylistFiles:
		j.tooLong = true
	default:
		j.seen[file.Hash] = true
		j.next = append(j.next, file)
	}
}

// openPlaylist opens the stored blob h if it is an HLS playlist, and otherwise returns nil.
// The caller must close its file.
func (f *Fetcher) openPlaylist(h cache.Hash) *cache.Blob {
	blob, err := f.store.Get(h)
	if err != nil {
		return nil
	}
	if !playlist.Is(blob.File, blob.Size) {
		_ = blob.File.Close()
		return nil
	}
	return blob
}

// holdsPlaylist reports whether the local store has the blob h, and it is an HLS playlist.
func (f *Fetcher) holdsPlaylist(h cache.Hash) bool {
	blob := f.openPlaylist(h)
	if blob != nil {
		_ = blob.File.Close()
	}
	return blob != nil
}

// readPlaylist calls add for each file that a stored playlist names. It does nothing for a
// blob that is not stored or not a playlist.
func (f *Fetcher) readPlaylist(list playlist.File, add func(playlist.File)) {
	if blob := f.openPlaylist(list.Hash); blob != nil {
		defer blob.File.Close()
		for file := range playlist.Files(blob.File, list.URL) {
			add(file)
		}
	}
}
