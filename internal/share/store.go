// Package share stores the shares behind private links: encrypted bytes that the server cannot
// read, and a record of who may still fetch them. It knows no HTTP. From the blob store it takes
// only temp files and room within its limits, so no share is ever a blob.
//
// Begin with Store and its update method in store.go, and with record.go. create.go, claim.go,
// download.go and manage.go follow a link from its making to its revocation, and sweep.go removes
// what has expired. A backend is a folder or an S3 bucket.
//
// A link is dead once it is used up, expired, revoked or locked. A reader who claims a download
// gets a lease, which keeps the content there while the download runs, even if the link is dead.
// Only revoking the link cancels its leases.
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

// The errors with which a Store refuses a request. Their texts are shown to clients.
var (
	ErrUnknown = errors.New("this link is not known here; it is mistyped, or ended long ago")
	// ErrDead matches, by errors.Is, the refusal of any link that is dead. The refusal's own text
	// says why.
	ErrDead            = errors.New("this link is dead")
	ErrWrongKey        = errors.New("the link's key is wrong; check that all of the link was copied")
	ErrWrongPassphrase = errors.New("the passphrase is wrong")
	ErrNotMaker        = errors.New("only the link's maker or an admin may do that")
	ErrNoClaim         = errors.New("this ticket has claimed no download")
	ErrExists          = errors.New("there is a share with this id already")
	ErrTooMany         = errors.New("this server holds as many shares as it takes")
	ErrContended       = errors.New("too many are opening this link at once")

	errLeaseExpired = goneError("this link has been used, and its download can no longer be resumed")
	errLost         = goneError("the server has lost this link's content")
)

// goneError is an ErrDead with a text of its own.
type goneError string

func (e goneError) Error() string { return string(e) }
func (goneError) Unwrap() error   { return ErrDead }

// deadError returns the ErrDead for a link in the given state.
func deadError(state shareformat.State) error { return goneError(state.Message()) }

const (
	defaultMaxShares = 100_000
	// maxSwapAttempts is how often update tries before it returns ErrContended. It is generous,
	// since each attempt that loses means that another node's change was made.
	maxSwapAttempts = 64
	// maxStartWait is how long Open waits for the backend's check and the first scan.
	maxStartWait = 3 * time.Second
)

// Options configures a Store.
type Options struct {
	// Bucket, if set, stores the shares. Otherwise they are in the storage folder.
	Bucket *s3.Bucket
	// Disabled is for a server that has private links turned off. The Store then only removes what
	// is left from before as it expires, and stops sweeping once nothing is left.
	Disabled bool
	// SweepInterval is how often other nodes' shares are counted, and removals that failed are
	// tried again. It must be positive.
	SweepInterval time.Duration
	// Now defaults to time.Now.
	Now func() time.Time
	Log zerolog.Logger

	// maxShares bounds the number of shares with content, and separately the number of records
	// without. Only tests set it.
	maxShares int
}

// Store keeps the shares of one folder or bucket. Its methods may be called concurrently.
type Store struct {
	options Options
	blobs   *cache.Store
	backend backend
	// locks serializes this node's changes to each share. A share's lock is taken before usage.mu.
	locks lockTable
	usage usageTable

	// scanLock lets one scan run at a time. It is taken before a share's lock.
	scanLock *semaphore.Weighted
	// lastScan is nil until a scan has finished.
	lastScan atomic.Pointer[scan]

	stop     context.CancelFunc
	sweeping sync.WaitGroup
}

// Open returns a Store, and starts sweeping in the background until Close. It fails if the folders
// cannot be made, or if the bucket does not honour the conditional writes that keep a claim atomic.
// It does not fail for a bucket that is down, and checks nothing if Options.Disabled is set.
func Open(ctx context.Context, blobs *cache.Store, options Options) (*Store, error) {
	if options.Now == nil {
		options.Now = time.Now
	}
	options.maxShares = cmp.Or(options.maxShares, defaultMaxShares)
	s := &Store{options: options, blobs: blobs, backend: folderBackend{blobs}, scanLock: semaphore.NewWeighted(1)}
	s.locks.inUse, s.usage.dueSooner = map[shareformat.ID]*countedLock{}, make(chan struct{}, 1)
	s.usage.entries, s.usage.pending = map[shareformat.ID]*usageEntry{}, map[string]bool{}
	if options.Bucket != nil {
		s.backend = &bucketBackend{bucket: options.Bucket}
	}
	blobs.RecountRoomsWith(func(ctx context.Context) error { return s.scanSince(ctx, time.Now()) })
	startCtx, cancel := context.WithTimeout(ctx, maxStartWait)
	defer cancel()
	if !options.Disabled {
		// A bucket that is down or slow is checked before the first write.
		if err := s.backend.prepare(startCtx); err != nil && (options.Bucket == nil || errors.Is(err, s3.ErrNoConditions)) {
			return nil, err
		}
		_ = s.scanSince(startCtx, time.Time{}) // if this times out, sweepLoop scans again
	}
	ctx, s.stop = context.WithCancel(context.WithoutCancel(ctx))
	s.sweeping.Go(func() { s.sweepLoop(ctx) })
	return s, nil
}

// Close stops the sweeping, and waits for it.
func (s *Store) Close() {
	s.stop()
	s.sweeping.Wait()
}

// read loads and decodes a share's record, and returns the version to give to swap. It returns
// ErrUnknown if there is no record.
func (s *Store) read(ctx context.Context, id shareformat.ID) (r *record, version string, err error) {
	text, version, err := s.backend.read(ctx, id)
	if err == nil {
		r, err = decodeRecord(id, text)
	}
	return r, version, err
}

// update applies change to a share's record, durably and as one atomic step among all nodes, and
// returns the new record. It also removes the content if that is no longer needed. If change
// returns an error, nothing is written.
//
// change may be called again after a conflict or a lost response, also on a record that already has
// its change, so it must be idempotent. update takes the share's lock.
func (s *Store) update(ctx context.Context, id shareformat.ID, change func(*record, time.Time) error) (*record, error) {
	unlock, err := s.locks.lock(ctx, id)
	if err != nil {
		return nil, err
	}
	defer unlock()
	for range maxSwapAttempts {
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
			err = s.backend.swap(ctx, id, after, version)
			// On a full disk, removing the content first may make room for the record.
			if err != nil && r.Released && s.options.Bucket == nil && s.backend.removeContent(ctx, r.Content) == nil {
				err = s.backend.swap(ctx, id, after, version)
			}
		}
		if errors.Is(err, s3.ErrChanged) {
			continue
		} else if err != nil {
			return nil, err
		}
		s.reconcile(ctx, id, r)
		return r, nil
	}
	return nil, ErrContended
}

// updateIfAllowed is update, after a trial of change on a copy of the record without the lock. So a
// request that will be refused never waits for the lock, and holds up no one.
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

// reconcile makes the content and the usage table agree with a record. It removes content that is
// released, and otherwise counts the share until it is next due. The caller holds the share's lock.
func (s *Store) reconcile(ctx context.Context, id shareformat.ID, r *record) {
	if r.Released {
		err := s.backend.removeContent(ctx, r.Content)
		if s.logFailure(err, "cannot remove a share's content"); err == nil {
			s.usage.remove(id)
			return
		}
	}
	s.usage.put(id, usageEntry{content: r.Content, owner: r.maker(), due: r.neededUntil(s.options.Now())}, func() *cache.Room { return s.blobs.CountRoom(r.maker(), r.Size) })
}

// logFailure logs err, unless it is nil, a cancellation, or an unavailable bucket, which package s3
// logs once.
func (s *Store) logFailure(err error, message string) {
	if err != nil && !errors.Is(err, s3.ErrUnavailable) && !errors.Is(err, context.Canceled) {
		s.options.Log.Error().Err(err).Msg(message)
	}
}
