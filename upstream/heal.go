package upstream

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/drupe-cache/drupe/cache"
	"github.com/drupe-cache/drupe/upstream/internal/limit"
)

// A source has healTimeout to send a damaged blob, and a second more for each minHealRate bytes. So
// a server that an owner has listed cannot keep one of the few slots by sending slowly.
const (
	healTimeout = time.Minute
	minHealRate = 32 << 10
)

// heal fetches a damaged blob, and puts it in place of the damaged file. It asks the bucket, the
// operator's servers, and then the servers of up to maxAuthors owners. failures is how many tries have
// failed before, by which it goes round the owners of a blob that has more. It returns
// cache.ErrNotFound if the blob has been deleted or blocked. Other errors name no source's address.
func (f *Fetcher) heal(ctx context.Context, damaged cache.DamagedBlob, failures int) error {
	// The store hashes the file again if the operator has put it back.
	if blob, err := f.store.Get(damaged.Hash); err == nil {
		return blob.File.Close()
	} else if errors.Is(err, cache.ErrBlocked) {
		return err
	}
	var failed raceError
	var asked []source
	// Each owner has a race of its own, so that one owner's long list cannot crowd out another's.
	for turn := range 1 + min(len(damaged.Owners), maxAuthors) {
		order := &candidates{askLast: func(from source) bool { return f.healthOf(from).failing(f.options.Now()) }}
		order.excluded = func(from source) bool { return hasBase(asked, from.base) }
		p := &plan{hash: damaged.Hash, name: damaged.Hash.String(), via: f.loopID}
		if turn == 0 {
			failed = f.addOperatorSources(ctx, p, order)
		} else if f.options.ServerLists != nil {
			order.insert(f.authorSources(ctx, p, damaged.Owners[(failures*maxAuthors+turn-1)%len(damaged.Owners)]))
		}
		asked = append(asked, order.seen...)
		// No client is waiting, so a second download starts only beside one that has long been silent.
		got, err := race(ctx, order, f.timing.reconnect, f.healAttempt(damaged))
		if err == nil {
			defer got.Close()
			return got.writer.Heal(damaged.Hash)
		}
		if own, ok := errors.AsType[localError](err); ok {
			return own.error
		}
		more, ok := errors.AsType[raceError](err)
		if !ok {
			return err
		}
		failed = append(failed, more...)
	}
	return describeHealFailure(failed)
}

// addOperatorSources queues the bucket, if it has the blob, and then the operator's servers. It
// returns the failure of a bucket that could not be asked.
func (f *Fetcher) addOperatorSources(ctx context.Context, p *plan, order *candidates) raceError {
	for _, server := range f.options.Servers {
		p.add(f.configuredSource(p, server))
	}
	order.insert(p.sources)
	object, err := f.store.Locate(ctx, p.hash)
	if err == nil {
		order.putFirst(f.bucketSource(object))
	} else if !errors.Is(err, cache.ErrNotFound) {
		return raceError{err}
	}
	return nil
}

// healAttempt returns the attempt that a heal makes on each source. It reads as many bytes as the blob
// has, and succeeds if they have its hash. That size is its only limit, since the store holds the blob
// already, however large a download may be.
func (f *Fetcher) healAttempt(damaged cache.DamagedBlob) attempt[*scratch] {
	return func(ctx context.Context, from source, onProgress func()) (*scratch, error) {
		ctx, cancel := context.WithTimeoutCause(ctx, healTimeout+time.Duration(damaged.Size/minHealRate)*time.Second, errNoAnswer)
		defer cancel()
		from.skipNegativeCache = true // the healer has a back-off of its own
		t := &transfer{fetcher: f, ctx: ctx, fallbacks: func() *candidates { return &candidates{} }, end: -1, size: damaged.Size}
		defer t.Close()
		if err := t.begin(ctx, singleCandidate(from)); err != nil {
			return nil, err
		}
		s := f.newScratch(from)
		s.budget = &limit.Budget{}
		err := copyToScratch(s, t, func() error {
			onProgress()
			return nil
		})
		if err == nil && s.sum() != damaged.Hash {
			err = cache.ErrMismatch
			f.recordFailure(from, err)
		}
		if err != nil {
			_ = s.Close()
			return nil, err
		}
		f.recordSuccess(from)
		return s, nil
	}
}

// describeHealFailure turns the failures of all sources that were asked into one error for the log.
func describeHealFailure(failed raceError) error {
	switch first := failed.mostRelevant(); {
	case len(failed) == 0:
		return errors.New("there is no server to ask")
	case errors.Is(first, errAbsent):
		return errors.New("no server that was asked has it")
	case errors.Is(first, cache.ErrUnavailable):
		return cache.ErrUnavailable
	default:
		return fmt.Errorf("%w: %s", ErrSourceFailed, safeMessage(first))
	}
}
