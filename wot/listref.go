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

// key is a Nostr public key.
type key = [32]byte

const (
	kindFollows = 3
	kindMutes   = 10000
	kindServers = 10063
)

// listRef identifies a list, which is a replaceable event, by kind and author. An author
// has one current list of each kind.
type listRef struct {
	kind   int
	author key
}

// refOf returns the list of which an event is a version. The result is false if the
// event's public key is malformed.
func refOf(event *nostr.Event) (listRef, bool) {
	author, ok := hex32.Parse(event.PubKey)
	return listRef{event.Kind, author}, ok
}

// refsOf returns a listRef for each author with each kind.
func refsOf(authors []key, kinds ...int) []listRef {
	refs := make([]listRef, 0, len(authors)*len(kinds))
	for _, author := range authors {
		for _, kind := range kinds {
			refs = append(refs, listRef{kind, author})
		}
	}
	return refs
}

// filtersFor returns the filters that ask for the lists, one for each kind. None has an
// empty list of authors, which would ask for everyone.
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

// version is an event's time and id, which decide between two events for the same list.
type version struct {
	createdAt nostr.Timestamp
	id        string
}

func versionOf(event *nostr.Event) version { return version{event.CreatedAt, event.ID} }

// replaces reports whether v supersedes old. By NIP-01 the later event wins and, within
// one second, the lower id.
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
	return ctx.Err() // the end of ctx closes the channel early
}

// applyAll calls change, which saves or deletes, for all the events concurrently, so that
// their writes are batched into few commits. changed reports whether any call succeeded.
// eventstore.ErrDupEvent counts as neither a change nor an error.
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

// stubOf returns a copy of an event with only the fields that DeleteEvent needs, so that
// the rest can be garbage collected.
func stubOf(event *nostr.Event) *nostr.Event {
	return &nostr.Event{ID: event.ID, PubKey: event.PubKey, Kind: event.Kind, CreatedAt: event.CreatedAt}
}
