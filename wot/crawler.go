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
	// maxRunTime bounds one run, against a relay that trickles events. The next run
	// continues from where it got to.
	maxRunTime = 5 * time.Minute
	// maxUnsaved is how many bytes of events a crawler gathers before it saves them
	// together.
	maxUnsaved = 2 << 20
)

// crawler keeps the stored follow and mute lists up to date from one relay.
type crawler struct {
	builder *graphBuilder
	relay   *relayClient
	// wake is signalled when the roots' lists have changed, which another relay's crawler
	// may have found.
	wake chan struct{}
	crawlState

	// done has the followed keys that the relay need not be asked about again before the next refresh.
	done map[key]bool
	// pendingRoots has the roots' lists that the relay has neither sent nor said that it
	// lacks in this run.
	pendingRoots map[listRef]bool
	unsaved      []*nostr.Event
	unsavedSize  int64
}

// crawlState is how a crawler's last run went, and whether it has more to do.
// graphBuilder.mu guards it.
type crawlState struct {
	// busy is set while the crawl must wait for this relay. It does not wait for one that
	// has failed.
	busy    bool
	failure error
	// complete is set if the last run got a clear answer about every list.
	complete bool
}

// loop crawls the relay until ctx ends. It starts a run at each refresh, and after a
// back-off if the last run was incomplete. A change in the roots' lists also starts one,
// but only if the last run did not fail.
func (c *crawler) loop(ctx context.Context) {
	options := c.builder.options
	var refreshAt time.Time
	for retry := options.timing.relayBackOff; ; {
		refreshing := !time.Now().Before(refreshAt)
		if refreshing {
			c.done = map[key]bool{}
		}
		before := len(c.done)
		complete, err := c.runOnce(ctx)
		if ctx.Err() != nil {
			return
		}
		c.relay.recordOutcome(err)
		complete = c.builder.finishRun(ctx, c, complete, err) && complete
		if refreshing {
			refreshAt = time.Now().Add(options.Refresh)
		}

		wait, wake := time.Until(refreshAt), c.wake
		if complete || len(c.done) > before {
			retry = options.timing.relayBackOff
		}
		if !complete {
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

// runOnce asks the relay for the roots' lists, and then for the follow lists of the
// followed keys that are not done. complete is true if the relay sent each list or said
// that it lacks it.
func (c *crawler) runOnce(ctx context.Context) (complete bool, err error) {
	s := &session{relay: c.relay}
	defer s.disconnect()
	limited, cancel := context.WithTimeout(ctx, maxRunTime)
	defer cancel()
	fetch := func(refs []listRef) error {
		err := s.fetch(limited, refs, c)
		if err != nil && limited.Err() != nil {
			return errSilent
		}
		return err
	}

	roots := refsOf(c.builder.options.Roots, kindMutes, kindFollows)
	c.pendingRoots = map[listRef]bool{}
	for _, s := range roots {
		c.pendingRoots[s] = true
	}
	// Reload the first hop even after a failure, since some lists may have come before it.
	err = fetch(roots)
	if err = errors.Join(err, c.builder.reloadFirstHop(ctx)); err != nil {
		return false, err
	}
	asked := map[key]bool{}
	for {
		pending := c.pendingFollows()
		next := slices.DeleteFunc(slices.Clone(pending), func(k key) bool { return asked[k] })
		if len(next) == 0 {
			return len(pending)+len(c.pendingRoots) == 0, nil
		}
		for _, k := range next {
			asked[k] = true
		}
		if err := fetch(refsOf(next, kindFollows)); err != nil {
			return false, err
		}
	}
}

// pendingFollows returns the followed keys that are not done. It also consumes any signal
// on wake, and removes from done the keys that are no longer followed.
func (c *crawler) pendingFollows() []key {
	c.builder.mu.Lock()
	defer c.builder.mu.Unlock()
	select {
	case <-c.wake:
	default:
	}
	hop := c.builder.firstHop
	// The list of a key that is no longer followed is deleted, and will be needed again if it comes back.
	maps.DeleteFunc(c.done, func(k key, _ bool) bool { return hop.reasons[k] != Followed })
	return slices.DeleteFunc(hop.followed(), func(k key) bool { return c.done[k] })
}

// onEvent buffers a verified event, and saves the buffer once it has maxUnsaved bytes.
func (c *crawler) onEvent(_ listRef, event *nostr.Event, size int64) error {
	c.unsaved = append(c.unsaved, event)
	if c.unsavedSize += size; c.unsavedSize < maxUnsaved {
		return nil
	}
	return c.save()
}

// onResolved saves the buffered events, and marks the lists as needing no further query.
func (c *crawler) onResolved(refs []listRef) error {
	if err := c.save(); err != nil {
		return err
	}
	for _, ref := range refs {
		if c.pendingRoots[ref] {
			delete(c.pendingRoots, ref)
		} else {
			c.done[ref.author] = true
		}
	}
	return nil
}

// save writes the buffered events to the store, and marks the graph as outdated if any was
// new. A store's error is logged, and replaced by one that is safe to show in the relay's
// status.
func (c *crawler) save() error {
	if len(c.unsaved) == 0 {
		return nil
	}
	c.builder.markBusy(c)
	changed, err := applyAll(context.Background(), c.unsaved, c.builder.store.SaveEvent)
	if c.unsaved, c.unsavedSize = nil, 0; changed {
		c.builder.outdated.Store(true)
	}
	if err != nil {
		c.builder.options.Log.Error().Err(err).Msg("cannot store Nostr events")
		return errors.New("its events cannot be stored; the server's log says why")
	}
	return nil
}
