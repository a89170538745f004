package wot

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"slices"
	"strings"

	"github.com/fiatjaf/eventstore"
	"github.com/nbd-wtf/go-nostr"
	bolt "go.etcd.io/bbolt"

	"github.com/drupe-cache/drupe/internal/hex32"
)

// This file has the methods that make an eventFile an eventstore.Store.

// SaveEvent stores a replaceable event in place of its author's older one of that kind, in
// one transaction. It returns eventstore.ErrDupEvent if this event or a newer one is
// stored.
func (f *eventFile) SaveEvent(_ context.Context, event *nostr.Event) error {
	ref, ok := refOf(event)
	if !ok || !event.IsReplaceable() {
		return errors.New("only replaceable events are stored")
	}
	key := ref.key()
	refuseOld := func(events *bolt.Bucket) error {
		if held, ok := storedVersion(events.Get(key)); ok && !versionOf(event).replaces(held) {
			return eventstore.ErrDupEvent
		}
		return nil
	}
	// Most of what a refresh brings is known, and needs no commit.
	if err := f.view(bucketEvents, refuseOld); err != nil {
		return err
	}
	value, err := encodeEvent(key, event)
	if err != nil {
		return err
	}
	return f.update(bucketEvents, func(events *bolt.Bucket) error {
		if err := refuseOld(events); err != nil {
			return err
		}
		return events.Put(key, value)
	})
}

// DeleteEvent deletes an event if it is still the stored version. An event that has
// replaced it is left alone.
func (f *eventFile) DeleteEvent(_ context.Context, event *nostr.Event) error {
	ref, _ := refOf(event)
	return f.update(bucketEvents, func(events *bolt.Bucket) error {
		if held, _ := storedVersion(events.Get(ref.key())); held != versionOf(event) {
			return nil
		}
		return events.Delete(ref.key())
	})
}

// candidate is the bbolt key and version of a stored event that a filter may match.
type candidate struct {
	key string
	version
}

// QueryEvents sends the stored events that match a filter, newest first, and decodes them
// one at a time. A limit of 0 is no limit. The caller must drain the channel, or end ctx.
func (f *eventFile) QueryEvents(ctx context.Context, filter nostr.Filter) (chan *nostr.Event, error) {
	candidates, err := f.candidatesFor(filter)
	if err != nil {
		return nil, err
	}
	events := make(chan *nostr.Event)
	go func() {
		defer close(events)
		for i, sent := 0, 0; i < len(candidates) && (filter.Limit == 0 || sent < filter.Limit); i++ {
			if event := f.load([]byte(candidates[i].key)); filter.Matches(event) {
				select {
				case events <- event:
					sent++
				case <-ctx.Done():
					return
				}
			}
		}
	}()
	return events, nil
}

// candidatesFor lists the stored events under a filter's key prefixes, newest first,
// without decoding them. The caller must still match each against the filter.
func (f *eventFile) candidatesFor(filter nostr.Filter) (found []candidate, err error) {
	err = f.view(bucketEvents, func(events *bolt.Bucket) error {
		cursor := events.Cursor()
		for _, prefix := range prefixesFor(filter) {
			for key, value := cursor.Seek(prefix); key != nil && bytes.HasPrefix(key, prefix); key, value = cursor.Next() {
				held, _ := storedVersion(value)
				found = append(found, candidate{string(key), held})
			}
		}
		return nil
	})
	slices.SortFunc(found, func(a, b candidate) int {
		return cmp.Or(cmp.Compare(b.createdAt, a.createdAt), strings.Compare(b.id, a.id))
	})
	return slices.Compact(found), err
}

// prefixesFor returns the prefixes of the bbolt keys that can hold a filter's events. A
// filter with no kinds gives one empty prefix, which matches every key.
func prefixesFor(filter nostr.Filter) (prefixes [][]byte) {
	if filter.Kinds == nil {
		return [][]byte{nil}
	}
	for _, kind := range filter.Kinds {
		if filter.Authors == nil {
			prefixes = append(prefixes, kindPrefix(kind))
		}
		for _, text := range filter.Authors {
			author, _ := hex32.Parse(text)
			prefixes = append(prefixes, listRef{kind, author}.key())
		}
	}
	return prefixes
}

// load reads and decodes the event under a bbolt key. It returns nil if the event has been
// deleted, or has been damaged since the file was opened, which it logs.
func (f *eventFile) load(key []byte) (event *nostr.Event) {
	err := f.view(bucketEvents, func(events *bolt.Bucket) error {
		value := events.Get(key)
		if value == nil {
			return nil
		}
		if !isIntact(key, value) {
			return errEventAltered
		}
		event = new(nostr.Event)
		return event.UnmarshalJSON(unpack(value[jsonOffset:]))
	})
	if err != nil {
		f.log.Error().Err(err).Str("file", f.path).Msg("cannot read a stored Nostr event; a restart will mend the file")
		return nil
	}
	return event
}
