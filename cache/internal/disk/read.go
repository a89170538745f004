package disk

import (
	"crypto/sha256"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"os"

	"github.com/drupe-cache/drupe/cache/internal/blob"
	"github.com/drupe-cache/drupe/internal/media"
)

// hashStride is how many bytes HashFile reads between two reports of progress.
const hashStride = 8 << 20

// ReadShard lists the blob files in a shard's folder, as the suffixes that each hash has
// there. It leaves out files that belong in another shard.
func ReadShard(root *os.Root, shard byte) (map[blob.Hash][]blob.Suffix, error) {
	blobs, err := ReadBlobNames(root, blob.ShardDir(shard))
	maps.DeleteFunc(blobs, func(h blob.Hash, _ []blob.Suffix) bool { return h[0] != shard })
	return blobs, err
}

// ReadBlobNames lists the entries of a folder that are named like blobs, as the suffixes
// that each hash has there. A missing folder counts as empty.
func ReadBlobNames(root *os.Root, dir string) (map[blob.Hash][]blob.Suffix, error) {
	blobs := map[blob.Hash][]blob.Suffix{}
	// The dot makes the open fail on a stray file of the folder's name.
	folder, err := root.Open(dir + "/.")
	if IsNotExist(err) {
		return blobs, nil
	}
	if err != nil {
		return nil, err
	}
	defer folder.Close()
	names, err := folder.Readdirnames(0)
	if err != nil {
		return nil, fmt.Errorf("reading %s: %w", dir, err)
	}
	for _, name := range names {
		if h, suffix, ok := blob.ParseName(name); ok {
			blobs[h] = append(blobs[h], suffix)
		}
	}
	return blobs, nil
}

// OpenRegular opens a regular file for reading. Anything else at the path counts as a
// missing file.
func OpenRegular(root *os.Root, path string) (*os.File, fs.FileInfo, error) {
	file, err := root.Open(path)
	if err != nil {
		return nil, nil, err
	}
	return requireRegular(file)
}

// requireRegular returns an open file with its FileInfo if it is a regular file. Otherwise
// it closes the file and returns an error.
func requireRegular(file *os.File) (*os.File, fs.FileInfo, error) {
	stat, err := file.Stat()
	if err == nil && !stat.Mode().IsRegular() {
		err = fs.ErrNotExist
	}
	if err != nil {
		_ = file.Close()
		return nil, nil, err
	}
	return file, stat, nil
}

// HashFile returns the SHA-256 of a file of the given size. It calls progress with the
// length of each part that it has read, and stops if that returns an error.
func HashFile(file *os.File, size int64, progress func(read int64) error) (blob.Hash, error) {
	hasher := sha256.New()
	for offset := int64(0); offset < size; offset += hashStride {
		read, err := io.Copy(hasher, io.NewSectionReader(file, offset, hashStride))
		if err == nil {
			err = progress(read)
		}
		if err != nil {
			return blob.Hash{}, err
		}
	}
	return blob.Hash(hasher.Sum(nil)), nil
}

// ReadHead returns a file's first bytes, from which its media type is detected. After a
// read error it returns what it got, and the file's name or uploader then decides the type.
func ReadHead(file io.ReaderAt) []byte {
	head := make([]byte, media.HeadSize)
	n, _ := file.ReadAt(head, 0)
	return head[:n]
}
