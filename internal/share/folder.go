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

// folderShelf is in the storage folder. One process has that, so the share's lock is all that a swap needs.
type folderShelf struct{ blobs *cache.Store }

// anyVersion is that of every record that exists.
const anyVersion = "present"

func (f folderShelf) prepare(context.Context) (err error) {
	for _, folder := range []string{recordFolder, contentFolder} {
		err = errors.Join(err, os.MkdirAll(f.blobs.StatePath(folder), 0o700))
	}
	for _, parent := range []string{sharesFolder, "."} {
		err = errors.Join(err, fsync.Folder(f.blobs.StatePath(parent), os.Open, (*os.File).Sync))
	}
	return err
}

func (f folderShelf) list(_ context.Context, folder string) (items []item, err error) {
	entries, err := os.ReadDir(f.blobs.StatePath(folder))
	for _, entry := range entries {
		if stat, err := entry.Info(); err == nil { // else it has just been removed
			items = append(items, item{entry.Name(), stat.Size(), stat.ModTime()})
		}
	}
	return items, unlessAbsent(err)
}

// open goes by a root, which lets Windows replace or remove the file meanwhile.
func (f folderShelf) open(name string, ifAbsent error) (*os.File, error) {
	file, err := os.OpenInRoot(f.blobs.StatePath("."), name)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, ifAbsent
	}
	return file, err
}

func (f folderShelf) read(_ context.Context, id shareformat.ID) ([]byte, string, error) {
	file, err := f.open(recordFolder+id.String(), ErrUnknown)
	if err != nil {
		return nil, "", err
	}
	defer file.Close()
	text, err := io.ReadAll(io.LimitReader(file, maxRecordSize))
	return text, anyVersion, err
}

func (f folderShelf) swap(_ context.Context, id shareformat.ID, text []byte, version string) error {
	name := recordFolder + id.String()
	if _, err := os.Lstat(f.blobs.StatePath(name)); err == nil && version == "" {
		return s3.ErrChanged
	}
	return f.blobs.WriteState(name, text)
}

func (f folderShelf) removeRecord(_ context.Context, id shareformat.ID) error {
	return f.remove(recordFolder + id.String())
}

func (f folderShelf) putContent(_ context.Context, name string, written *cache.Writer) error {
	return written.CommitState(contentFolder + name)
}

func (f folderShelf) openContent(_ context.Context, name string, start, end, _ int64) (io.ReadCloser, error) {
	file, err := f.open(contentFolder+name, errLost)
	if err != nil {
		return nil, err
	}
	return struct {
		io.Reader
		io.Closer
	}{io.NewSectionReader(file, start, end-start), file}, nil
}

func (f folderShelf) removeContent(_ context.Context, name string) error {
	return f.remove(contentFolder + name)
}

// remove needs no sync: what a power loss brings back, its record disowns.
func (f folderShelf) remove(name string) error {
	return unlessAbsent(os.Remove(f.blobs.StatePath(name)))
}

func unlessAbsent(err error) error {
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	return err
}
