// Package ledger keeps a durable set of hashes or keys, each with a note, as a
// folder of small JSON files. A file's name alone puts its key in the set, so
// damage can cost a note but never a member.
package ledger

import (
	"encoding/hex"
	"encoding/json"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"

	"github.com/drupe-cache/drupe/internal/ascii"
	"github.com/drupe-cache/drupe/internal/fsync"
	"github.com/drupe-cache/drupe/internal/hex32"
)

// tempName is the file that a note is written to, before it is renamed to its key.
const tempName = ".draft"

// Ledger is a durable set of keys, each with a note. The keys are also held in memory, and the
// notes are only on disk. Its methods may be called concurrently.
type Ledger[K ~[32]byte, Note any] struct {
	dir string
	// writing guards the temp file, and every change to keys and count.
	writing sync.Mutex
	// keys holds the members. Every request reads it, and a sync.Map is read without a lock.
	keys sync.Map
	// count is the number of keys. It spares Has the look-up in an empty set, which most sets are.
	count atomic.Int64
}

// Open loads the keys from the file names in dir. A missing folder is an empty set, and the first
// Put creates it.
func Open[K ~[32]byte, Note any](dir string) (*Ledger[K, Note], error) {
	entries, err := os.ReadDir(dir)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	l := &Ledger[K, Note]{dir: dir}
	for _, entry := range entries {
		if raw, ok := hex32.ParseLower(entry.Name()); ok {
			l.add(K(raw))
		}
	}
	return l, nil
}

// add puts a key in the set in memory.
func (l *Ledger[K, Note]) add(key K) {
	if _, known := l.keys.LoadOrStore(key, nil); !known {
		l.count.Add(1)
	}
}

func (l *Ledger[K, Note]) path(key K) string {
	return filepath.Join(l.dir, hex.EncodeToString(key[:]))
}

// Has reports whether the key is in the set. It takes no lock, and does not touch the disk.
func (l *Ledger[K, Note]) Has(key K) bool {
	if l.count.Load() == 0 {
		return false
	}
	_, ok := l.keys.Load(key)
	return ok
}

// Keys returns the members in no order.
func (l *Ledger[K, Note]) Keys() []K {
	var keys []K
	for key := range l.keys.Range {
		keys = append(keys, key.(K))
	}
	return keys
}

// Get reads a key's note from disk. It returns the zero Note, and no error, if the file is missing
// or cannot be decoded.
func (l *Ledger[K, Note]) Get(key K) (none Note, err error) {
	text, err := os.ReadFile(l.path(key))
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return none, err
	}
	if note := new(Note); json.Unmarshal(text, note) == nil {
		return *note, nil
	}
	return none, nil
}

// Put adds a key or replaces its note, and returns once that is durable.
func (l *Ledger[K, Note]) Put(key K, note Note) error {
	text, err := ascii.MarshalJSON(note)
	if err != nil {
		return err
	}
	l.writing.Lock()
	defer l.writing.Unlock()
	if err := os.Mkdir(l.dir, 0o700); err == nil {
		if err := syncFolder(filepath.Dir(l.dir)); err != nil {
			return err
		}
	}
	temp, err := os.OpenFile(filepath.Join(l.dir, tempName), os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return err
	}
	_, err = temp.Write(append(text, '\n'))
	if err = errors.Join(err, temp.Sync(), temp.Close()); err != nil {
		return err
	}
	if err := os.Rename(temp.Name(), l.path(key)); err != nil {
		return err
	}
	l.add(key)
	return syncFolder(l.dir)
}

// Delete removes keys, and returns once that is durable. A key that is not in the set is no
// error, and nor is a missing folder.
func (l *Ledger[K, Note]) Delete(keys ...K) error {
	if len(keys) == 0 {
		return nil
	}
	l.writing.Lock()
	defer l.writing.Unlock()
	for _, key := range keys {
		if err := os.Remove(l.path(key)); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
		if _, known := l.keys.LoadAndDelete(key); known {
			l.count.Add(-1)
		}
	}
	if err := syncFolder(l.dir); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}

func syncFolder(dir string) error { return fsync.Folder(dir, os.Open, (*os.File).Sync) }
