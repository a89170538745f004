package upstream

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/drupe-cache/drupe/cache"
)

const (
	maxPlaylistFiles = 10000
	// maxPlaylistDepth is one more than a master playlist, its variants and their segments need.
	maxPlaylistDepth = 3
	// maxPlaylistFailures keeps a made-up playlist from sending thousands of requests to someone's server.
	maxPlaylistFailures = 32
	maxPlaylistTime     = 6 * time.Hour

	maxRunningPlaylists = 8
	// maxPlaylists also counts those that wait.
	maxPlaylists = 256
)

var (
	errPlaylistTooLarge = errors.New("its files together are larger than an upload may be")
	errPlaylistTooLong  = fmt.Errorf("it names more than %d files", maxPlaylistFiles)
	errPlaylistFailing  = fmt.Errorf("%d of its files failed", maxPlaylistFailures)
)

// playlistJobs is the playlists whose files are being mirrored.
type playlistJobs struct {
	running chan struct{}

	mu     sync.Mutex // guards queued
	queued map[string]bool
}

func newPlaylistJobs() *playlistJobs {
	return &playlistJobs{running: make(chan struct{}, maxRunningPlaylists), queued: map[string]bool{}}
}

// add is false for a job that is there already.
func (j *playlistJobs) add(key string) (bool, error) {
	j.mu.Lock()
	defer j.mu.Unlock()
	if j.queued[key] {
		return false, nil
	}
	if len(j.queued) >= maxPlaylists {
		return false, fmt.Errorf("%w; the playlist is stored, and mirroring it again will get its files", ErrBusy)
	}
	j.queued[key] = true
	return true, nil
}

func (j *playlistJobs) remove(key string) {
	j.mu.Lock()
	defer j.mu.Unlock()
	delete(j.queued, key)
}

// mirrorPlaylistLater does nothing for a blob that is no playlist.
func (f *Fetcher) mirrorPlaylistLater(m Mirror, info cache.Info) error {
	blob := f.openPlaylist(info.Hash)
	if blob == nil {
		return nil
	}
	_ = blob.File.Close()
	key := fmt.Sprint(info.Hash, m.URL, m.Claim)
	if added, err := f.playlists.add(key); !added {
		return err
	}
	return f.inBackground(func() {
		defer f.playlists.remove(key)
		if acquire(f.closing, f.playlists.running) != nil {
			return
		}
		defer func() { <-f.playlists.running }()
		job := &playlistJob{fetcher: f, claim: m.Claim, allowance: budget{limit: m.MaxBytes}, seen: map[cache.Hash]bool{info.Hash: true}}
		job.run(reference{info.Hash, m.URL})
	})
}

// playlistJob mirrors all that one playlist leads to, under that playlist's claim.
type playlistJob struct {
	fetcher   *Fetcher
	claim     cache.Claim
	allowance budget
	abandon   context.CancelCauseFunc

	mu sync.Mutex // guards all below
	// next is the level after the one being mirrored.
	next             []reference
	seen             map[cache.Hash]bool
	mirrored, failed int
	lastFailure      error
	tooLong          bool
}

func (j *playlistJob) run(root reference) {
	f := j.fetcher
	ctx, cancel := context.WithTimeout(f.closing, maxPlaylistTime)
	defer cancel()
	ctx, j.abandon = context.WithCancelCause(ctx)

	j.enqueue(f.referencesOf(root))
	for depth := 1; len(j.next) > 0; depth++ {
		level := j.next
		j.next = nil
		var workers errgroup.Group
		workers.SetLimit(f.options.HLSConcurrency)
		for _, file := range level {
			workers.Go(func() error {
				if ctx.Err() == nil && j.mirror(ctx, file) && depth < maxPlaylistDepth {
					j.enqueue(f.referencesOf(file))
				}
				return nil
			})
		}
		_ = workers.Wait()
	}

	if j.tooLong {
		j.abandon(errPlaylistTooLong)
	}
	log := f.options.Log.With().Stringer("blob", root.hash).Int("files", j.mirrored).Logger()
	if ctx.Err() == nil && j.failed == 0 {
		log.Info().Msg("mirrored the files of a playlist")
		return
	}
	log.Warn().Int("failed", j.failed).AnErr("stopped", context.Cause(ctx)).Err(j.lastFailure).Msg("a playlist was mirrored only in part")
}

func (j *playlistJob) mirror(ctx context.Context, file reference) bool {
	m := Mirror{URL: file.url, Hash: &file.hash, Claim: j.claim, MaxBytes: j.allowance.limit}
	_, _, err := j.fetcher.mirror(ctx, m, &j.allowance)
	j.mu.Lock()
	defer j.mu.Unlock()
	switch {
	case err == nil:
		j.mirrored++
	case errors.Is(err, errPlaylistTooLarge):
		j.abandon(err)
	case ctx.Err() == nil:
		j.lastFailure = fmt.Errorf("%s: %w", file.hash, err)
		if j.failed++; j.failed == maxPlaylistFailures {
			j.abandon(errPlaylistFailing)
		}
	}
	return err == nil
}

func (j *playlistJob) enqueue(files []reference) {
	j.mu.Lock()
	defer j.mu.Unlock()
	for _, file := range files {
		switch {
		case j.seen[file.hash]:
		case len(j.seen) > maxPlaylistFiles:
			j.tooLong = true
		default:
			j.seen[file.hash] = true
			j.next = append(j.next, file)
		}
	}
}
