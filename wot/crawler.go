package wot

import (
	"context"
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/nbd-wtf/go-nostr"
)

const (
	// maxRetryWait is where the back-off of a failing relay stops growing.
	maxRetryWait = 10 * time.Minute
	// maxPassTime stops a relay that drips. The next pass goes on from where it got to.
	maxPassTime = 5 * time.Minute
	// maxUnsaved is how many bytes of events wait to share a commit.
	maxUnsaved = 2 << 20
)

// crawler keeps the store up to date from one relay.
type crawler struct {
	trust *trust
	relay *peer
	// wake has a token when the roots' lists have changed, which another relay may have told us.
	wake chan struct{}
	progress

	// done has the followed keys that the relay need not be asked about again before the next refresh.
	done map[key]bool
	// unsettled has the roots' lists of which the relay has said nothing clear in this pass.
	unsettled   map[slot]bool
	unsaved     []*nostr.Event
	unsavedSize int64
}

// progress is guarded by the trust's mutex.
type progress struct {
	// busy says that the crawl must wait for this relay, which it does not for one that has failed.
	busy    bool
	failure error
	whole   bool
}

func (c *crawler) run(ctx context.Context) {
	options := c.trust.options
	var refreshAt time.Time
	for retry := options.timing.retry; ; {
		refreshing := !time.Now().Before(refreshAt)
		if refreshing {
			c.done = map[key]bool{}
		}
		before := len(c.done)
		whole, err := c.pass(ctx)
		if ctx.Err() != nil {
			return
		}
		c.relay.noteOutcome(err)
		whole = c.trust.notePass(ctx, c, whole, err) && whole
		if refreshing {
			refreshAt = time.Now().Add(options.Refresh)
		}

		wait, wake := time.Until(refreshAt), c.wake
		if whole || len(c.done) > before {
			retry = options.timing.retry
		}
		if !whole {
			wait, retry = min(wait, retry), min(2*retry, maxRetryWait)
		}
		if err != nil {
			wake = nil
		}
		select {
		case <-time.After(wait):
		case <-wake:
		case <-ctx.Done():
			return
		}
	}
}

// pass asks for the roots' lists, and then for those of the keys that they follow.
// It is whole if the relay gave a clear answer about each.
func (c *crawler) pass(ctx context.Context) (whole bool, err error) {
	s := &session{relay: c.relay}
	defer s.hangUp()
	limited, cancel := context.WithTimeout(ctx, maxPassTime)
	defer cancel()
	fetch := func(slots []slot) error {
		err := s.fetch(limited, slots, c)
		if err != nil && limited.Err() != nil {
			return errSilent
		}
		return err
	}

	roots := slotsOf(c.trust.options.Roots, kindMutes, kindFollows)
	c.unsettled = map[slot]bool{}
	for _, s := range roots {
		c.unsettled[s] = true
	}
	// What came before a failure counts too.
	err = fetch(roots)
	if err = errors.Join(err, c.trust.noteRoots(ctx)); err != nil {
		return false, err
	}
	asked := map[key]bool{}
	for {
		open := c.open()
		next := slices.DeleteFunc(slices.Clone(open), func(k key) bool { return asked[k] })
		if len(next) == 0 {
			return len(open)+len(c.unsettled) == 0, nil
		}
		for _, k := range next {
			asked[k] = true
		}
		if err := fetch(slotsOf(next, kindFollows)); err != nil {
			return false, err
		}
	}
}

// open returns the followed keys that are not done.
func (c *crawler) open() []key {
	c.trust.mu.Lock()
	defer c.trust.mu.Unlock()
	select {
	case <-c.wake:
	default:
	}
	now := c.trust.circle
	// The list of a key that is no longer followed is deleted, and will be needed again if it comes back.
	maps.DeleteFunc(c.done, func(k key, _ bool) bool { return now.near[k] != Followed })
	return slices.DeleteFunc(now.followed(), func(k key) bool { return c.done[k] })
}

func (c *crawler) found(_ slot, event *nostr.Event, size int64) error {
	c.unsaved = append(c.unsaved, event)
	if c.unsavedSize += size; c.unsavedSize < maxUnsaved {
		return nil
	}
	return c.save()
}

func (c *crawler) settled(slots []slot) error {
	if err := c.save(); err != nil {
		return err
	}
	for _, s := range slots {
		if c.unsettled[s] {
			delete(c.unsettled, s)
		} else {
			c.done[s.author] = true
		}
	}
	return nil
}

func (c *crawler) save() error {
	if len(c.unsaved) == 0 {
		return nil
	}
	c.trust.noteAlive(c)
	changed, err := forAll(context.Background(), c.unsaved, c.trust.store.SaveEvent)
	if c.unsaved, c.unsavedSize = nil, 0; changed {
		c.trust.outdated.Store(true)
	}
	if err != nil {
		c.trust.options.Log.Error().Err(err).Msg("cannot store Nostr events")
		return errors.New("its events cannot be stored; the server's log says why")
	}
	return nil
}
