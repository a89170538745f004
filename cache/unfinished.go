package cache

import (
	"cmp"
	"errors"
	"fmt"
	"hash"
	"io"
	"io/fs"
	"os"
	"sync"
	"time"

	"github.com/drupe-cache/drupe/internal/mediatype"
)

// maxSpans bounds the separate runs of bytes in one upload, and so its note.
const maxSpans = 1024

var (
	errUploadEnded = errors.New("the unfinished upload has ended, or lost its file")
	errScattered   = fmt.Errorf("%w: the upload has %d separate runs of bytes; fill in between them first", ErrChunkMisfit, maxSpans)
)

// unfinished is an upload that comes in chunks: a sparse file, and a note of what
// is durable in it. Its locks are taken in their order here, and before the table's.
type unfinished struct {
	store *Store
	key   uploadKey
	size  int64
	// name is random, so that removing an upload's files never hits those of its successor.
	name Hash

	// settling guards the fields up to writing, and is held for all that a chunk's commit does.
	settling sync.Mutex
	hasFile  bool
	// atRest is the file as the last chunk left it, while none has it open.
	atRest fs.FileInfo
	opened int
	// hasher has read back the first hashed bytes. It starts again with the
	// process, so what it vouches for is what the file holds.
	hasher hash.Hash
	hashed int64
	// blob or failure is set once the upload has ended, for the chunks still under way.
	blob    *Info
	failure error

	// writing guards both sets, and the bytes of the file outside frozen.
	writing sync.Mutex
	// frozen bytes never change again. touched also has those of chunks that were cut or are under way.
	frozen, touched spans

	tableEntry
}

func (u *unfinished) path() string { return chunkPath(u.name) }

// open gives each chunk a descriptor of its own, so that each is told of a failed write-back.
func (u *unfinished) open() (*os.File, error) {
	u.settling.Lock()
	defer u.settling.Unlock()
	if u.blob != nil || u.failure != nil {
		return nil, errUploadEnded
	}
	file, err := u.openOrCreate()
	if err != nil {
		return nil, err
	}
	// What was hashed says nothing of a file that another program has touched since.
	if was := u.atRest; was != nil {
		if stat, err := file.Stat(); err != nil || stat.Size() != was.Size() || !stat.ModTime().Equal(was.ModTime()) {
			u.hasher.Reset()
			u.hashed = 0
		}
	}
	u.hasFile, u.atRest = true, nil
	u.opened++
	return file, nil
}

func (u *unfinished) openOrCreate() (*os.File, error) {
	root := u.store.root
	if u.hasFile {
		file, err := root.OpenFile(u.path(), os.O_RDWR, 0)
		if isAbsent(err) {
			err = u.fail(errUploadEnded)
		}
		return file, err
	}
	if root.Mkdir(chunkDir, 0o700) == nil {
		if err := u.store.syncDir(stateDir); err != nil {
			return nil, err
		}
	}
	return root.OpenFile(u.path(), os.O_RDWR|os.O_CREATE|os.O_EXCL, 0o644)
}

func (u *unfinished) close(file *os.File) error {
	u.settling.Lock()
	defer u.settling.Unlock()
	if u.opened--; u.opened == 0 {
		u.atRest, _ = file.Stat()
	}
	return file.Close()
}

func (u *unfinished) write(file *os.File, p []byte, part Span, quota int64) error {
	u.writing.Lock()
	defer u.writing.Unlock()
	touched := u.touched.with(part)
	if len(touched) > maxSpans {
		return errScattered
	}
	if err := u.store.unfinished.grow(u, u.touched.gapsIn(part).size(), quota); err != nil {
		return err
	}
	u.touched = touched
	for _, gap := range u.frozen.gapsIn(part) {
		if _, err := file.WriteAt(p[gap.Start-part.Start:gap.End-part.Start], gap.Start); err != nil {
			return err
		}
	}
	return nil
}

func (u *unfinished) freeze(part Span) (spans, error) {
	u.writing.Lock()
	defer u.writing.Unlock()
	frozen := u.frozen.with(part)
	if len(frozen) > maxSpans {
		return nil, errScattered
	}
	u.frozen = frozen
	return frozen, nil
}

// settle makes a chunk that has all arrived durable.
func (u *unfinished) settle(file *os.File, c Chunk, part Span) (Receipt, error) {
	u.settling.Lock()
	defer u.settling.Unlock()
	if u.blob != nil || u.failure != nil {
		return Receipt{Blob: u.blob}, u.failure
	}
	held, err := u.freeze(part)
	if err != nil {
		return Receipt{}, err
	}
	// The system may drop pages that it could not write, and not say so a second time.
	if err := u.store.options.sync(file); err != nil {
		return Receipt{}, u.fail(err)
	}
	// Hashing as the gaps close leaves little for the last chunk to wait for.
	if err := u.hashUpTo(file, held.prefix()); err != nil {
		return Receipt{}, u.fail(err)
	}
	note := u.store.unfinished.noteOf(u)
	note.Type = cmp.Or(note.Type, mediatype.Specific(c.Type))
	note.Expiry = cmp.Or(expiryOf(c.Claim.Expires), note.Expiry)
	// The last chunk is never noted, so a client that resumes always has one to send.
	if u.hashed == u.size {
		return u.finish(file, note, c.Claim)
	}
	note.Held, note.Listed, note.LastChunk = held, c.Listed, u.store.options.Now().UnixNano()
	return Receipt{Held: append([]Span(nil), held...)}, u.store.unfinished.save(u, note)
}

func (u *unfinished) hashUpTo(file *os.File, end int64) error {
	n, err := io.Copy(u.hasher, io.NewSectionReader(file, u.hashed, end-u.hashed))
	if u.hashed += n; err == nil && u.hashed < end {
		return fmt.Errorf("%s has been cut short", u.path())
	}
	return err
}

// finish hands the file to a Writer, which renames it into place.
func (u *unfinished) finish(file *os.File, note chunkNote, claim Claim) (Receipt, error) {
	if note.Expiry != 0 {
		claim.Expires = time.Unix(note.Expiry, 0)
	}
	w := Writer{store: u.store, path: u.path(), file: file, hasher: u.hasher, head: headOf(file), size: u.size}
	if stat, err := file.Stat(); err != nil || stat.Size() != u.size {
		return Receipt{}, u.fail(cmp.Or(err, fmt.Errorf("%s has changed its size", u.path())))
	}
	info, created, err := w.Commit(u.key.hash, note.Type, &claim)
	if errors.Is(err, ErrMismatch) {
		return Receipt{}, u.fail(fmt.Errorf("%w: the chunks together hash to %s, and are dropped", err, w.Sum()))
	}
	if err != nil {
		if _, statErr := u.store.root.Lstat(u.path()); statErr != nil {
			return Receipt{}, u.fail(err)
		}
		return Receipt{}, err
	}
	u.blob = &info
	u.store.unfinished.drop(u)
	return Receipt{Blob: u.blob, Claimed: true, Created: created}, nil
}

// fail ends the upload, and returns the cause.
func (u *unfinished) fail(cause error) error {
	u.failure = cause
	u.store.unfinished.drop(u)
	return cause
}
