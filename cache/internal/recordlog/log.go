// Package recordlog keeps a second copy of the index's records, as one append-only file for each
// shard. A lost, damaged or outdated index is rebuilt from it, and other processes read it while
// the server holds the index. Appends are not synced, so after a power loss the log may be behind
// the index, and each start brings it up to date.
//
// The log also notes what a batch is about to do to files (head.go), so that the next batch can
// finish a change that a crash or a failed commit cut short.
//
// Begin with Log (log.go). file.go has the format.
package recordlog

import (
	"bytes"
	"errors"
	"io"
	"os"
	"path/filepath"
	"sync"

	"github.com/drupe-cache/drupe/cache/internal/blob"
	"github.com/drupe-cache/drupe/cache/internal/disk"
	"github.com/drupe-cache/drupe/internal/fsync"
)

const (
	// Dir is the log's folder, within the storage folder.
	Dir = disk.StateDir + "/records"
	// slack is how many bytes a shard's file may have beyond twice what its records need.
	slack = 4 << 10
)

// Log is the open log of one storage folder. Its methods may be called concurrently.
type Log struct {
	dir string
	// Due is signalled when Compact has work to do.
	Due chan struct{}

	// rewriting is held while a shard's file is replaced, and is taken before mu.
	rewriting sync.Mutex

	mu       sync.Mutex // guards the rest, and appends to the files
	head     Head
	headFile *os.File
	// unfinished are the intents that Open found, and intentBytes what the current batch's take of the
	// head file.
	unfinished  []Change
	intentBytes int64
	shards      [blob.ShardCount]shardState
}

// shardState says whether a shard's file needs rewriting.
type shardState struct {
	// needed is the size that the file had when it was last rewritten, and appended how much has been
	// added since.
	needed, appended int64
	// stale is set once an append has failed.
	stale bool
}

func (s *shardState) isOversized() bool { return s.appended > s.needed+slack }

// Open opens the log in dir, and creates it if it is missing and the disk has room.
func Open(dir string) (*Log, error) {
	head, unfinished, err := readHead(dir)
	if err != nil {
		return nil, err
	}
	l := &Log{dir: dir, Due: make(chan struct{}, 1), head: head, unfinished: unfinished}
	l.writeHeadFile(head.encode(), 0)
	return l, nil
}

// Close closes the log, and syncs nothing.
func (l *Log) Close() {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.headFile != nil {
		_ = l.headFile.Close()
	}
}

// Read returns what the log says of one shard.
func (l *Log) Read(shard byte) (Records, error) { return Read(l.dir, shard) }

// Append adds the changes that the index has committed with this sequence number. A shard whose
// file cannot be written is left for Compact to put right.
func (l *Log) Append(sequence int64, changes []Change) {
	texts := map[byte][]byte{}
	for _, c := range changes {
		texts[c.Hash[0]] = appendLine(texts[c.Hash[0]], c)
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	for shard, text := range texts {
		file, err := openAppending(shardPath(l.dir, shard))
		if err == nil {
			_, err = file.Write(text)
			err = errors.Join(err, file.Close())
		}
		state := &l.shards[shard]
		state.stale = state.stale || err != nil
		if state.appended += int64(len(text)); state.isOversized() {
			select {
			case l.Due <- struct{}{}:
			default:
			}
		}
	}
	if sequence > l.head.Sequence {
		l.head.Sequence, l.unfinished, l.intentBytes = sequence, nil, 0
		l.writeHeadFile(l.head.encode(), 0)
	}
}

// Compact rewrites each shard's file that has grown to twice its size, without the changes that
// later ones have replaced. It takes the records of a file that has missed a change from fromIndex.
func (l *Log) Compact(fromIndex func(shard byte) ([]*blob.Record, error)) error {
	l.noticeRemoval()
	for shard := range blob.ShardCount {
		l.mu.Lock()
		state := l.shards[shard]
		l.mu.Unlock()
		var err error
		switch {
		case state.stale:
			err = l.Rewrite(byte(shard), fromIndex)
		case state.isOversized():
			err = l.Rewrite(byte(shard), func(shard byte) ([]*blob.Record, error) {
				records, err := l.Read(shard)
				return records.Sorted(), err
			})
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// Rewrite makes a shard's file hold the records that current returns, in the order of their
// hashes. Appends go on meanwhile, and are kept. It writes nothing if the file says the same already
// and is not oversized.
func (l *Log) Rewrite(shard byte, current func(shard byte) ([]*blob.Record, error)) error {
	l.rewriting.Lock()
	defer l.rewriting.Unlock()
	path, state := shardPath(l.dir, shard), &l.shards[shard]

	l.mu.Lock()
	old, err := readFile(path)
	wasStale := state.stale
	state.stale, state.appended = false, 0
	l.mu.Unlock()

	var records []*blob.Record
	if err == nil {
		records, err = current(shard)
	}
	text := encodeAll(records)
	left := shardState{needed: int64(len(text)), appended: int64(len(old) - len(text))}
	if err == nil && (left.isOversized() || !bytes.Equal(text, old) && !bytes.Equal(text, encodeAll(parseAll(old, shard).Sorted()))) {
		left.appended, err = 0, l.replace(path, text, int64(len(old)))
	}

	l.mu.Lock()
	defer l.mu.Unlock()
	state.needed, state.appended = left.needed, state.appended+left.appended
	state.stale = state.stale || wasStale && err != nil
	return err
}

// replace replaces the first replaced bytes of a shard's file with text. It syncs text first if a
// power loss could otherwise cost more than the log's last few changes.
func (l *Log) replace(path string, text []byte, replaced int64) error {
	draft, err := create(path+".draft", os.O_WRONLY|os.O_TRUNC)
	if err != nil {
		return err
	}
	defer os.Remove(draft.Name())
	defer draft.Close()
	if _, err = draft.Write(text); err == nil && replaced > 0 && len(text) > slack {
		err = draft.Sync()
	}
	if err != nil {
		return err
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	old, err := openAppending(path)
	if err != nil {
		return err
	}
	if _, err = old.Seek(replaced, io.SeekStart); err == nil {
		_, err = io.Copy(draft, old)
	}
	if err = errors.Join(err, old.Close(), draft.Close()); err != nil {
		return err
	}
	return os.Rename(draft.Name(), path)
}

// Sync makes the whole log durable.
func (l *Log) Sync() error {
	entries, err := os.ReadDir(l.dir)
	for _, entry := range entries {
		file, openErr := os.OpenFile(filepath.Join(l.dir, entry.Name()), os.O_WRONLY, 0)
		if err = errors.Join(err, openErr); openErr == nil {
			err = errors.Join(err, file.Sync(), file.Close())
		}
	}
	return errors.Join(err, fsync.Folder(l.dir, os.Open, (*os.File).Sync))
}
