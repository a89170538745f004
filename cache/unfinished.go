package cache

import (
	"cmp"
	"fmt"
	"hash"
	"io"
	"io/fs"
	"os"
	"sync"

	"github.com/drupe-cache/drupe/internal/mediatype"
)

// maxSpans bounds the separate runs of bytes in one upload, and so its note.
const maxSpans = 1024

var errScattered = fmt.Errorf("%w: the upload has %d separate runs of bytes; fill in between them first", ErrChunkMisfit, maxSpans)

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
	// inDoubt is set if the upload has landed, but its claim was refused or may not be durable.
	inDoubt bool

	// writing guards both sets, and the bytes of the file outside frozen.
	writing sync.Mutex
	// frozen bytes never change again. touched also has those of chunks that were cut or are under way.
	frozen, touched spans
	// failure is set, under settling too, once the upload is dropped.
	failure error

	tableEntry
}

func (u *unfinished) path() string { return chunkPath(u.name) }

// open gives each chunk a descriptor of its own, so that each is told of a failed write-back.
func (u *unfinished) open() (*os.File, error) {
	u.settling.Lock()
	defer u.settling.Unlock()
	switch {
	case u.failure != nil:
		return nil, ErrUploadLost
	case u.landed:
		return nil, u.checkLanded()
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
			err = u.fail(ErrUploadLost)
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
		if u.atRest, _ = file.Stat(); u.atRest != nil {
			u.store.unfinished.measure(u, u.atRest)
		}
	}
	return file.Close()
}

func (u *unfinished) write(file *os.File, p []byte, part Span, quota int64) error {
	u.writing.Lock()
	defer u.writing.Unlock()
	if u.failure != nil {
		return u.failure
	}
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
	if u.failure != nil {
		return Receipt{}, u.failure
	}
	note := u.store.unfinished.noteOf(u)
	note.Type = cmp.Or(note.Type, mediatype.Specific(c.Type))
	if c.Afresh || !c.Claim.Expires.IsZero() {
		note.Expiry = expiryOf(c.Claim.Expires)
	}
	if u.landed {
		return u.repeat(note, c.Claim, part)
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
	note.Listed, note.LastChunk = c.Listed, u.store.options.Now().UnixNano()
	// The last chunk is never noted as held, so a client that resumes always has one to send.
	if u.hashed == u.size {
		note.Closer = &part
		return u.finish(file, note, c.Claim)
	}
	note.Held, note.Closer = held, nil
	return Receipt{Held: append([]Span(nil), held...)}, u.store.unfinished.save(u, note)
}

func (u *unfinished) hashUpTo(file *os.File, end int64) error {
	n, err := io.Copy(u.hasher, io.NewSectionReader(file, u.hashed, end-u.hashed))
	if u.hashed += n; err == nil && u.hashed < end {
		return fmt.Errorf("%s has been cut short", u.path())
	}
	return err
}

// fail drops the upload, and returns the cause.
func (u *unfinished) fail(cause error) error {
	u.writing.Lock()
	u.failure = cause
	u.writing.Unlock()
	// Chunks that have it open would keep its bytes on the disk, where nothing counts them.
	if file, err := u.store.root.OpenFile(u.path(), os.O_WRONLY|os.O_TRUNC, 0); err == nil {
		_ = file.Close()
	}
	u.store.unfinished.drop(u)
	return cause
}
