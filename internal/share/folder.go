package share

import (
	"context"
	"errors"
	"io"
	"io/fs"
	"os"

	"github.com/drupe-cache/drupe/cache"
	"github.com/drupe-cache/drupe/internal/fsync"
	"github.com/drupe-cache/drupe/internal/s3"
	"github.com/drupe-cache/drupe/internal/shareformat"
)

// folderBackend keeps shares in the storage folder. Only one process uses that folder, so the
// share's lock is enough to make a swap atomic.
type folderBackend struct{ blobs *cache.Store }

// anyVersion is the version of every record that exists in a folder.
const anyVersion = "present"

// prepare durably creates the folders for records and contents, if they are missing.
func (f folderBackend) prepare(context.Context) (err error) {
	for _, folder := range []string{recordFolder, contentFolder} {
		err = errors.Join(err, os.MkdirAll(f.blobs.StatePath(folder), 0o700))
	}
	for _, parent := range []string{sharesFolder, "."} {
		err = errors.Join(err, fsync.Folder(f.blobs.StatePath(parent), os.Open, (*os.File).Sync))
	}
	return err
}

// ensure creates the folders again if this one has been removed since the start.
func (f folderBackend) ensure(ctx context.Context, folder string) error {
	if _, err := os.Stat(f.blobs.StatePath(folder)); err != nil {
		return f.prepare(ctx)
	}
	return nil
}

// list returns the entries of recordFolder or contentFolder. A missing folder counts as empty.
func (f folderBackend) list(_ context.Context, folder string) (items []listEntry, err error) {
	entries, err := os.ReadDir(f.blobs.StatePath(folder))
	for _, entry := range entries {
		if stat, err := entry.Info(); err == nil { // else it has just been removed
			items = append(items, listEntry{entry.Name(), stat.Size(), stat.ModTime()})
		}
	}
	return items, ignoreNotExist(err)
}

// open opens a file below .drupe for reading, and returns the error ifAbsent if there is none. It
// opens through an os.Root, which lets Windows replace or remove the file while it is open.
func (f folderBackend) open(name string, ifAbsent error) (*os.File, error) {
	file, err := os.OpenInRoot(f.blobs.StatePath("."), name)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, ifAbsent
	}
	return file, err
}

// read returns a share's record, or ErrUnknown if there is none. The version is always
// anyVersion.
func (f folderBackend) read(_ context.Context, id shareformat.ID) ([]byte, string, error) {
	file, err := f.open(recordFolder+id.String(), ErrUnknown)
	if err != nil {
		return nil, "", err
	}
	defer file.Close()
	text, err := io.ReadAll(io.LimitReader(file, maxRecordSize))
	return text, anyVersion, err
}

// swap writes a record. The version "" means that there must be none yet, and gives s3.ErrChanged
// if there is. Other versions are not compared, since the caller holds the share's lock.
func (f folderBackend) swap(ctx context.Context, id shareformat.ID, text []byte, version string) error {
	name := recordFolder + id.String()
	if _, err := os.Lstat(f.blobs.StatePath(name)); err == nil && version == "" {
		return s3.ErrChanged
	}
	if err := f.ensure(ctx, recordFolder); err != nil {
		return err
	}
	return f.blobs.WriteState(name, text)
}

func (f folderBackend) removeRecord(_ context.Context, id shareformat.ID) error {
	return f.remove(recordFolder + id.String())
}

func (f folderBackend) putContent(ctx context.Context, name string, written *cache.Writer) error {
	if err := f.ensure(ctx, contentFolder); err != nil {
		return err
	}
	return written.CommitState(contentFolder + name)
}

// openContent returns a content's bytes from start up to end, or errLost if it is absent.
func (f folderBackend) openContent(_ context.Context, name string, start, end, _ int64) (io.ReadCloser, error) {
	file, err := f.open(contentFolder+name, errLost)
	if err != nil {
		return nil, err
	}
	return struct {
		io.Reader
		io.Closer
	}{io.NewSectionReader(file, start, end-start), file}, nil
}

func (f folderBackend) removeContent(_ context.Context, name string) error {
	return f.remove(contentFolder + name)
}

// remove deletes a file below .drupe, and succeeds if there is none. It needs no sync: if a power
// loss brings a content back, its record still says that it is released.
func (f folderBackend) remove(name string) error {
	return ignoreNotExist(os.Remove(f.blobs.StatePath(name)))
}

func ignoreNotExist(err error) error {
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	return err
}
