package chunks

import (
	"cmp"
	"fmt"
	"hash"
	"io"
	"io/fs"
	"os"
	"sync"

	"github.com/drupe-cache/drupe/cache/internal/blob"
	"github.com/drupe-cache/drupe/cache/internal/disk"
	"github.com/drupe-cache/drupe/internal/media"
)

// maxSpans bounds the separate ranges of bytes in one upload, and so the size of its
// manifest.
const maxSpans = 1024

var errTooManySpans = fmt.Errorf("%w: the upload has %d separate runs of bytes; fill in between them first", ErrMisfit, maxSpans)

// upload is one blob that is arriving in chunks: a sparse file, and a manifest of what is
// durable in it. Locks are taken in this order: commitMu, writeMu, Table.mu.
type upload struct {
	table *Table
	key   uploadKey
	size  int64
	// name is that of the upload's files. It is random, so that removing them never hits those
	// of a later upload of the same blob.
	name blob.Hash

	// commitMu guards the fields from here to writeMu, and is held for all that a chunk's
	// commit does.
	commitMu sync.Mutex
	// hasFile is set once the upload's file has been created, so that a missing file means a
	// loss.
	hasFile bool
	// statAtClose is the state in which the last chunk left the file. It is nil while a chunk
	// has the file open.
	statAtClose fs.FileInfo
	// opened counts the chunks that have the file open.
	opened int
	// hasher has read back the first hashed bytes of the file. It starts again with the
	// process, so its sum is always of what the file holds.
	hasher hash.Hash
	hashed int64
	// claimUncertain is set if the upload is finalized, but its claim was refused or may not be
	// durable.
	claimUncertain bool

	// writeMu guards committed and written, and the bytes of the file outside committed.
	writeMu sync.Mutex
	// committed is the bytes that never change again. written also has those of chunks that
	// were cut off or are under way.
	committed, written spans
	// failure is why the upload was dropped, or nil. It is written with commitMu held too.
	failure error

	tableEntry
}

func (u *upload) path() string { return partPath(u.name) }

// open opens the upload's file for one chunk, or returns a nil file if the upload is
// finalized. Each chunk gets a descriptor of its own, so that each is told of a failed
// write-back.
func (u *upload) open() (*os.File, error) {
	u.commitMu.Lock()
	defer u.commitMu.Unlock()
	switch {
	case u.failure != nil:
		return nil, ErrUploadLost
	case u.finalized:
		return nil, u.checkFinalized()
	}
	file, err := u.openOrCreate()
	if err != nil {
		return nil, err
	}
	// If another program has changed the file since it was closed, hash it again from its start.
	if was := u.statAtClose; was != nil {
		if stat, err := file.Stat(); err != nil || stat.Size() != was.Size() || !stat.ModTime().Equal(was.ModTime()) {
			u.hasher.Reset()
			u.hashed = 0
		}
	}
	u.hasFile, u.statAtClose = true, nil
	u.opened++
	return file, nil
}

// openOrCreate opens the upload's file, and creates it for the first chunk. If the file has
// gone missing, the upload is dropped. The caller holds commitMu.
func (u *upload) openOrCreate() (*os.File, error) {
	root := u.table.root
	if u.hasFile {
		file, err := root.OpenFile(u.path(), os.O_RDWR, 0)
		if disk.IsNotExist(err) {
			err = u.fail(ErrUploadLost)
		}
		return file, err
	}
	if root.Mkdir(Dir, 0o700) == nil {
		if err := u.table.root.SyncDir(disk.StateDir); err != nil {
			return nil, err
		}
	}
	return root.OpenFile(u.path(), os.O_RDWR|os.O_CREATE|os.O_EXCL, 0o644)
}

// close closes a file that open returned. The last to close records the file's state, and
// counts the disk space that it takes.
func (u *upload) close(file *os.File) error {
	u.commitMu.Lock()
	defer u.commitMu.Unlock()
	if u.opened--; u.opened == 0 {
		if u.statAtClose, _ = file.Stat(); u.statAtClose != nil {
			u.table.chargeAllocated(u, u.statAtClose)
		}
	}
	return file.Close()
}

// write writes p, which is the range part of the blob, to the file. It counts the new bytes
// toward the limits, and skips those that are committed already.
func (u *upload) write(file *os.File, p []byte, part Span, quota int64) error {
	u.writeMu.Lock()
	defer u.writeMu.Unlock()
	if u.failure != nil {
		return u.failure
	}
	written := u.written.with(part)
	if len(written) > maxSpans {
		return errTooManySpans
	}
	if err := u.table.chargeWrite(u, u.written.gapsIn(part).size(), quota); err != nil {
		return err
	}
	u.written = written
	for _, gap := range u.committed.gapsIn(part) {
		if _, err := file.WriteAt(p[gap.Start-part.Start:gap.End-part.Start], gap.Start); err != nil {
			return err
		}
	}
	return nil
}

// markCommitted keeps later writes from changing a range, and returns all the committed
// ranges.
func (u *upload) markCommitted(part Span) (spans, error) {
	u.writeMu.Lock()
	defer u.writeMu.Unlock()
	committed := u.committed.with(part)
	if len(committed) > maxSpans {
		return nil, errTooManySpans
	}
	u.committed = committed
	return committed, nil
}

// commitChunk makes a chunk that has fully arrived durable, and finalizes the upload if it
// is now whole.
func (u *upload) commitChunk(file *os.File, c Chunk, part Span) (Receipt, error) {
	u.commitMu.Lock()
	defer u.commitMu.Unlock()
	if u.failure != nil {
		return Receipt{}, u.failure
	}
	m := u.table.manifestOf(u)
	m.Type = cmp.Or(m.Type, media.SpecificType(c.Type))
	m.updateExpiry(c)
	if u.finalized {
		return u.retryFinalized(m, c.Claim, part)
	}
	held, err := u.markCommitted(part)
	if err != nil {
		return Receipt{}, err
	}
	// The system may drop pages that it could not write, and not say so a second time.
	if err := u.table.root.SyncFile(file); err != nil {
		return Receipt{}, u.fail(err)
	}
	// Hashing as the gaps close leaves little for the last chunk to wait for.
	if err := u.hashUpTo(file, held.contiguousBytes()); err != nil {
		return Receipt{}, u.fail(err)
	}
	m.Listed, m.LastChunk = c.Listed, u.table.options.Now().UnixNano()
	// The last chunk is never saved as held, so a client that resumes always has one to send.
	if u.hashed == u.size {
		m.FinalChunk = &part
		return u.finalize(file, m, c.Claim)
	}
	m.Held, m.FinalChunk = held, nil
	return Receipt{Held: append([]Span(nil), held...)}, u.table.save(u, m)
}

// hashUpTo reads the file back into the hasher, from where that stopped up to the offset
// end.
func (u *upload) hashUpTo(file *os.File, end int64) error {
	n, err := io.Copy(u.hasher, io.NewSectionReader(file, u.hashed, end-u.hashed))
	if u.hashed += n; err == nil && u.hashed < end {
		return fmt.Errorf("%s has been cut short", u.path())
	}
	return err
}

// fail drops the upload with its bytes, and returns cause. The caller holds commitMu.
func (u *upload) fail(cause error) error {
	u.writeMu.Lock()
	u.failure = cause
	u.writeMu.Unlock()
	// Truncate it, or chunks that have it open would keep its bytes on the disk uncounted.
	if file, err := u.table.root.OpenFile(u.path(), os.O_WRONLY|os.O_TRUNC, 0); err == nil {
		_ = file.Close()
	}
	u.table.drop(u)
	return cause
}
