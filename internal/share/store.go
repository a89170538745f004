// Package share keeps the shares behind private links: bytes that it cannot read, and who may still fetch them.
// It knows no HTTP. Of the blob store it takes only temp files and room, so no share is ever a blob.
package share

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/rs/zerolog"
	"golang.org/x/sync/semaphore"

	"github.com/drupe-cache/drupe/cache"
	"github.com/drupe-cache/drupe/internal/s3"
	"github.com/drupe-cache/drupe/internal/shareformat"
)

// The reasons for which the store refuses.
var (
	ErrUnknown = errors.New("this link is not known here; it is mistyped, or ended long ago")
	// ErrDead is what the refusal of a link that has ended is. Its own words say how.
	ErrDead            = errors.New("this link is dead")
	ErrWrongKey        = errors.New("the link's key is wrong; check that all of the link was copied")
	ErrWrongPassphrase = errors.New("the passphrase is wrong")
	ErrNotMaker        = errors.New("only the link's maker or an admin may do that")
	ErrNoClaim         = errors.New("this ticket has claimed no download")
	ErrTaken           = errors.New("there is a share with this id already")
	ErrTooMany         = errors.New("this server holds as many shares as it takes")
	ErrContended       = errors.New("too many are opening this link at once")

	errHoldOver = goneError("this link has been used, and its download can no longer be resumed")
	errLost     = goneError("the server has lost this link's content")
)

type goneError string

func (e goneError) Error() string { return string(e) }
func (goneError) Unwrap() error   { return ErrDead }

func deadError(state shareformat.State) error { return goneError(state.Words()) }

const (
	defaultMaxShares = 100_000
	// maxSwaps is generous, since each one that is lost means that another node's was made.
	maxSwaps = 64
	// maxStartWait is how long a start waits for the shares to be counted.
	maxStartWait = 3 * time.Second
)

// Options configures a Store.
type Options struct {
	// Bucket, if set, has the shares in the storage folder's place.
	Bucket *s3.Bucket
	// Retired is for a server that has the feature off. It only clears away what is left from before.
	Retired bool
	// SweepInterval is how often other nodes' shares are counted, and removals that failed are tried again.
	SweepInterval time.Duration
	// Now defaults to time.Now.
	Now func() time.Time
	Log zerolog.Logger

	// maxShares bounds those with content, and again those without.
	maxShares int
}

// Store may be used concurrently.
type Store struct {
	options Options
	blobs   *cache.Store
	shelf   shelf
	// changing keeps this node's changes to one share apart. It is taken before the tally's lock.
	changing locks
	tally    tally

	// surveying is taken before changing. surveyed is nil until a survey has finished.
	surveying *semaphore.Weighted
	surveyed  atomic.Pointer[survey]

	stop     context.CancelFunc
	sweeping sync.WaitGroup
}

// Open starts sweeping in the background. It fails on a bucket that could not keep a claim atomic.
func Open(ctx context.Context, blobs *cache.Store, options Options) (*Store, error) {
	if options.Now == nil {
		options.Now = time.Now
	}
	options.maxShares = cmp.Or(options.maxShares, defaultMaxShares)
	s := &Store{options: options, blobs: blobs, shelf: folderShelf{blobs}, surveying: semaphore.NewWeighted(1)}
	s.changing.inUse, s.tally.sooner = map[shareformat.ID]*countedLock{}, make(chan struct{}, 1)
	s.tally.held, s.tally.arriving = map[shareformat.ID]*holding{}, map[string]bool{}
	if options.Bucket != nil {
		s.shelf = &bucketShelf{bucket: options.Bucket}
	}
	blobs.RecountRoomsWith(func(ctx context.Context) error { return s.surveySince(ctx, time.Now()) })
	brief, cancel := context.WithTimeout(ctx, maxStartWait)
	defer cancel()
	if !options.Retired {
		// A bucket that is down or slow is checked before the first write.
		if err := s.shelf.prepare(brief); err != nil && (options.Bucket == nil || errors.Is(err, s3.ErrNoConditions)) {
			return nil, err
		}
		_ = s.surveySince(brief, time.Time{}) // the sweeper goes on with it
	}
	ctx, s.stop = context.WithCancel(context.WithoutCancel(ctx))
	s.sweeping.Go(func() { s.keepSweeping(ctx) })
	return s, nil
}

// Close stops the sweeping, and waits for it.
func (s *Store) Close() {
	s.stop()
	s.sweeping.Wait()
}

func (s *Store) read(ctx context.Context, id shareformat.ID) (r *record, version string, err error) {
	text, version, err := s.shelf.read(ctx, id)
	if err == nil {
		r, err = decodeRecord(id, text)
	}
	return r, version, err
}

// update makes a change durable, as one step among those of all nodes, and removes content that it leaves
// with no use. change may be called again, also on a record that it has changed, and must then do no more.
func (s *Store) update(ctx context.Context, id shareformat.ID, change func(*record, time.Time) error) (*record, error) {
	give, err := s.changing.take(ctx, id)
	if err != nil {
		return nil, err
	}
	defer give()
	for range maxSwaps {
		r, version, err := s.read(ctx, id)
		if err != nil {
			return nil, err
		}
		before, now := r.encode(), s.options.Now()
		if err := change(r, now); err != nil {
			return nil, err
		}
		r.Released = r.neededUntil(now) <= now.Unix()
		if after := r.encode(); !bytes.Equal(before, after) {
			err = s.shelf.swap(ctx, id, after, version)
			// A full disk may need the content's room for the record.
			if err != nil && r.Released && s.options.Bucket == nil && s.shelf.removeContent(ctx, r.Content) == nil {
				err = s.shelf.swap(ctx, id, after, version)
			}
		}
		if errors.Is(err, s3.ErrChanged) {
			continue
		} else if err != nil {
			return nil, err
		}
		s.follow(ctx, id, r)
		return r, nil
	}
	return nil, ErrContended
}

// updateIfAllowed is update for a request. One that is refused never waits for the lock, and so holds up no one.
func (s *Store) updateIfAllowed(ctx context.Context, id shareformat.ID, change func(*record, time.Time) error) (*record, error) {
	r, _, err := s.read(ctx, id)
	if err == nil {
		err = change(r, s.options.Now())
	}
	if err != nil {
		return nil, err
	}
	return s.update(ctx, id, change)
}

// follow makes the content and the tally agree with a record. The caller holds the share's lock.
func (s *Store) follow(ctx context.Context, id shareformat.ID, r *record) {
	if r.Released {
		err := s.shelf.removeContent(ctx, r.Content)
		if s.logFailure(err, "cannot remove a share's content"); err == nil {
			s.tally.forget(id)
			return
		}
	}
	s.tally.note(id, holding{content: r.Content, owner: r.maker(), due: r.neededUntil(s.options.Now())}, func() *cache.Room { return s.blobs.CountRoom(r.maker(), r.Size) })
}

// logFailure leaves an unavailable bucket to package s3, which says so once.
func (s *Store) logFailure(err error, message string) {
	if err != nil && !errors.Is(err, s3.ErrUnavailable) && !errors.Is(err, context.Canceled) {
		s.options.Log.Error().Err(err).Msg(message)
	}
}
