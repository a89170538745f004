package disk

import (
	"crypto/sha256"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"os"

	"github.com/drupe-cache/drupe/cache/internal/blob"
	"github.com/drupe-cache/drupe/internal/mediatype"
)

// Reading a storage folder with no help from the index.

// hashStride is how many bytes are hashed between looks at whether to stop.
const hashStride = 8 << 20

// ReadShard returns the blob names that belong in a shard's folder and are there.
func ReadShard(root *os.Root, shard byte) (map[blob.Hash][]blob.Suffix, error) {
	blobs, err := ReadBlobNames(root, blob.ShardDir(shard))
	maps.DeleteFunc(blobs, func(h blob.Hash, _ []blob.Suffix) bool { return h[0] != shard })
	return blobs, err
}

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

func OpenRegular(root *os.Root, path string) (*os.File, fs.FileInfo, error) {
	file, err := root.Open(path)
	if err != nil {
		return nil, nil, err
	}
	return requireRegular(file)
}

// requireRegular closes a file that is not.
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

// HashFile tells goOn of each stride that it has read, and stops on its error.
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

// ReadHead returns the bytes that tell a file's type. If they cannot be read, its name or its uploader decides.
func ReadHead(file io.ReaderAt) []byte {
	head := make([]byte, mediatype.HeadSize)
	n, _ := file.ReadAt(head, 0)
	return head[:n]
}
