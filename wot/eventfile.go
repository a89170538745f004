package wot

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"sync"
	"time"

	"github.com/nbd-wtf/go-nostr"
	"github.com/rs/zerolog"
	bolt "go.etcd.io/bbolt"

	"github.com/drupe-cache/drupe/internal/boltfile"
)

// The layout of the file of events. docs/storage.md describes it; a change to it
// needs a new eventsFormat and a migration.
const (
	eventsFormat = "1"

	bucketEvents = "events" // kind, author -> CRC-32, created_at, id, packed JSON
	bucketMeta   = "meta"
	keyFormat    = "format"
	keyCrawled   = "crawled" // time, digest of the roots

	versionOffset = crc32.Size
	idOffset      = versionOffset + 8
	jsonOffset    = idOffset + 64
)

var errEventAltered = fmt.Errorf("%w: an event fails its checksum", boltfile.ErrDamaged)

// eventFile is an eventstore.Store on bbolt, which holds the newest event for each kind
// and author. Of eventstore's own backends only badger works without cgo, and that takes
// ten times the memory.
type eventFile struct {
	path string
	log  zerolog.Logger
	db   *boltfile.File

	// committing is held by the one caller that commits for all who are waiting.
	committing sync.Mutex
	mu         sync.Mutex // guards waiting
	waiting    []*pendingWrite
}

// pendingWrite is one caller's change, waiting for a group commit.
type pendingWrite struct {
	// apply is set to nil once a commit has dealt with the change.
	apply func(*bolt.Tx) error
	// err is the change's result. It is set with eventFile.committing held.
	err error
}

// Init opens the file, or starts an empty one in place of a damaged one.
func (f *eventFile) Init() (err error) {
	layout := boltfile.Layout{Create: createEventLayout, Check: checkEventLayout}
	if f.db, err = boltfile.Open(f.path, layout); !errors.Is(err, boltfile.ErrDamaged) {
		return err
	}
	aside, asideErr := boltfile.SetAside(f.path, time.Now())
	if asideErr != nil {
		return errors.Join(err, asideErr)
	}
	f.log.Error().Err(err).Str("kept_as", aside).Msg("the stored Nostr events are lost, and will be fetched from the relays again")
	f.db, err = boltfile.Open(f.path, layout)
	return err
}

// Close closes the file.
func (f *eventFile) Close() { _ = f.db.Close() } // every write has been synced

// createEventLayout creates the bbolt buckets of a new file, and records its format.
func createEventLayout(tx *bolt.Tx) error {
	if _, err := tx.CreateBucket([]byte(bucketEvents)); err != nil {
		return err
	}
	meta, err := tx.CreateBucket([]byte(bucketMeta))
	if err != nil {
		return err
	}
	return meta.Put([]byte(keyFormat), []byte(eventsFormat))
}

// checkEventLayout checks an existing file's format and the checksum of every event, since
// an event that is lost would pass for a key that follows no one. outdated is always
// false, as there is only one format.
func checkEventLayout(tx *bolt.Tx) (outdated bool, err error) {
	meta, events := tx.Bucket([]byte(bucketMeta)), tx.Bucket([]byte(bucketEvents))
	if meta == nil || meta.Get([]byte(keyFormat)) == nil {
		return false, fmt.Errorf("%w: it does not give its format", boltfile.ErrDamaged)
	}
	if format := meta.Get([]byte(keyFormat)); string(format) != eventsFormat {
		return false, fmt.Errorf("it has format %.8q and this version of Drupe reads format %s; use a newer version", format, eventsFormat)
	}
	return false, events.ForEach(func(key, value []byte) error {
		if !isIntact(key, value) {
			return errEventAltered
		}
		return nil
	})
}

// kindPrefix returns the first two bytes of the bbolt keys for events of a kind.
func kindPrefix(kind int) []byte { return binary.BigEndian.AppendUint16(nil, uint16(kind)) }

// key returns the bbolt key under which the list is stored: its kind, then its author.
func (ref listRef) key() []byte { return append(kindPrefix(ref.kind), ref.author[:]...) }

// checksumOf returns the CRC-32 of a bbolt key and its value, without the value's own
// checksum field.
func checksumOf(key, value []byte) uint32 {
	return crc32.Update(crc32.ChecksumIEEE(key), crc32.IEEETable, value[versionOffset:])
}

// isIntact reports whether a stored value is long enough and matches its checksum.
func isIntact(key, value []byte) bool {
	return len(value) > jsonOffset && binary.BigEndian.Uint32(value) == checksumOf(key, value)
}

// encodeEvent returns the value to store for an event under key: its checksum, time, id
// and packed JSON. It leaves out any field that a relay added, which no signature covers.
func encodeEvent(key []byte, event *nostr.Event) ([]byte, error) {
	signedFields := stubOf(event)
	signedFields.Tags, signedFields.Content, signedFields.Sig = event.Tags, event.Content, event.Sig
	text, err := signedFields.MarshalJSON()
	value := appendPacked(make([]byte, jsonOffset, jsonOffset+len(text)), text)
	binary.BigEndian.PutUint64(value[versionOffset:], uint64(event.CreatedAt))
	copy(value[idOffset:jsonOffset], event.ID)
	binary.BigEndian.PutUint32(value, checksumOf(key, value))
	return value, err
}

// storedVersion returns the version in a stored value, without decoding the event. The
// result is false if the value holds no event.
func storedVersion(value []byte) (version, bool) {
	if len(value) <= jsonOffset {
		return version{}, false
	}
	return version{nostr.Timestamp(binary.BigEndian.Uint64(value[versionOffset:])), string(value[idOffset:jsonOffset])}, true
}

// view calls read with the named bbolt bucket, in a read-only transaction.
func (f *eventFile) view(bucket string, read func(*bolt.Bucket) error) error {
	return f.db.View(func(tx *bolt.Tx) error { return read(tx.Bucket([]byte(bucket))) })
}

// update calls apply with the named bbolt bucket, and returns once the change is durable.
// Changes from concurrent callers are batched into one commit, so an error from apply does
// not roll back what it has written.
func (f *eventFile) update(bucket string, apply func(*bolt.Bucket) error) error {
	own := &pendingWrite{apply: func(tx *bolt.Tx) error { return apply(tx.Bucket([]byte(bucket))) }}
	f.mu.Lock()
	f.waiting = append(f.waiting, own)
	f.mu.Unlock()

	f.committing.Lock()
	defer f.committing.Unlock()
	f.mu.Lock()
	var writes []*pendingWrite
	// If another caller has committed our change, leave the waiting ones to gather, or each
	// would get a commit of its own.
	if own.apply != nil {
		writes, f.waiting = f.waiting, nil
	}
	f.mu.Unlock()
	if len(writes) > 0 {
		f.commit(writes)
	}
	return own.err
}

// commit applies the writes in one transaction, and sets each one's result. If the
// transaction fails, they all do. f.committing must be held.
func (f *eventFile) commit(writes []*pendingWrite) {
	failure := f.db.Write(func(tx *bolt.Tx) (bool, error) {
		for _, w := range writes {
			w.err = w.apply(tx)
		}
		return true, nil
	})
	for _, w := range writes {
		if w.apply = nil; failure != nil {
			w.err = failure
		}
	}
}

// lastCrawl returns when a crawl from the roots with this digest last finished, or zero if
// none is recorded.
func (f *eventFile) lastCrawl(roots []byte) (at time.Time, err error) {
	err = f.view(bucketMeta, func(meta *bolt.Bucket) error {
		if value := meta.Get([]byte(keyCrawled)); len(value) > 8 && bytes.Equal(value[8:], roots) {
			at = time.Unix(int64(binary.BigEndian.Uint64(value)), 0)
		}
		return nil
	})
	return at, err
}

// saveLastCrawl records that a crawl from the roots with this digest finished at the given
// time. It replaces the record of any other roots.
func (f *eventFile) saveLastCrawl(roots []byte, at time.Time) error {
	value := append(binary.BigEndian.AppendUint64(nil, uint64(at.Unix())), roots...)
	return f.update(bucketMeta, func(meta *bolt.Bucket) error { return meta.Put([]byte(keyCrawled), value) })
}
