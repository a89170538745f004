package wot

import (
	"context"
	"encoding/hex"
	"errors"
	"slices"

	"github.com/fiatjaf/eventstore"
	"github.com/nbd-wtf/go-nostr"
	"golang.org/x/sync/errgroup"

	"github.com/drupe-cache/drupe/internal/hex32"
)

type key = [32]byte

const (
	kindFollows = 3
	kindMutes   = 10000
	kindServers = 10063
)

// slot is where one replaceable event belongs: an author has one current list of each kind.
type listRef struct {
	kind   int
	author key
}

func refOf(event *nostr.Event) (listRef, bool) {
	author, ok := hex32.Parse(event.PubKey)
	return listRef{event.Kind, author}, ok
}

func refsOf(authors []key, kinds ...int) []listRef {
	refs := make([]listRef, 0, len(authors)*len(kinds))
	for _, author := range authors {
		for _, kind := range kinds {
			refs = append(refs, listRef{kind, author})
		}
	}
	return refs
}

// filtersFor gives one filter for each kind. None has an empty list of authors, which would ask for everyone.
func filtersFor(refs []listRef) (filters nostr.Filters) {
	for _, ref := range refs {
		i := slices.IndexFunc(filters, func(f nostr.Filter) bool { return f.Kinds[0] == ref.kind })
		if i < 0 {
			i, filters = len(filters), append(filters, nostr.Filter{Kinds: []int{ref.kind}})
		}
		filters[i].Authors = append(filters[i].Authors, hex.EncodeToString(ref.author[:]))
		filters[i].Limit++
	}
	return filters
}

// version tells the events of one slot apart.
type version struct {
	createdAt nostr.Timestamp
	id        string
}

func versionOf(event *nostr.Event) version { return version{event.CreatedAt, event.ID} }

// replaces follows NIP-01: the later event wins and, within one second, the lower id.
func (v version) replaces(old version) bool {
	return v.createdAt > old.createdAt || v.createdAt == old.createdAt && v.id < old.id
}

// eachStored visits the stored events that a filter selects.
func eachStored(ctx context.Context, store eventstore.Store, filter nostr.Filter, visit func(listRef, *nostr.Event)) error {
	events, err := store.QueryEvents(ctx, filter)
	if err != nil {
		return err
	}
	for event := range events {
		if ref, ok := refOf(event); ok {
			visit(ref, event)
		}
	}
	return ctx.Err() // which would have closed the channel early
}

// forAll saves or deletes events side by side, so that they share commits. It reports whether any was news.
func applyAll(ctx context.Context, events []*nostr.Event, change func(context.Context, *nostr.Event) error) (changed bool, err error) {
	var group errgroup.Group
	group.SetLimit(maxBatch)
	applied := make([]bool, len(events))
	for i, event := range events {
		group.Go(func() error {
			err := change(ctx, event)
			if applied[i] = err == nil; errors.Is(err, eventstore.ErrDupEvent) {
				return nil
			}
			return err
		})
	}
	err = group.Wait()
	return slices.Contains(applied, true), err
}

// stubOf keeps what DeleteEvent needs, and lets the rest be collected.
func stubOf(event *nostr.Event) *nostr.Event {
	return &nostr.Event{ID: event.ID, PubKey: event.PubKey, Kind: event.Kind, CreatedAt: event.CreatedAt}
}
