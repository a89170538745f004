package cache

import (
	"crypto/sha256"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"os"

	"github.com/drupe-cache/drupe/internal/mediatype"
)

// Reading a storage folder with no help from the index.

// hashStride is how many bytes are hashed between looks at whether to stop.
const hashStride = 8 << 20

// readShard returns the blob names that belong in a shard's folder and are there.
func readShard(root *os.Root, shard byte) (map[Hash][]suffix, error) {
	blobs, err := readBlobNames(root, shardDir(shard))
	maps.DeleteFunc(blobs, func(h Hash, _ []suffix) bool { return h[0] != shard })
	return blobs, err
}

func readBlobNames(root *os.Root, dir string) (map[Hash][]suffix, error) {
	blobs := map[Hash][]suffix{}
	// The dot makes the open fail on a stray file of the folder's name.
	folder, err := root.Open(dir + "/.")
	if isNotExist(err) {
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
		if h, suffix, ok := parseName(name); ok {
			blobs[h] = append(blobs[h], suffix)
		}
	}
	return blobs, nil
}

func openRegular(root *os.Root, path string) (*os.File, fs.FileInfo, error) {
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

// hashFile tells goOn of each stride that it has read, and stops on its error.
func hashFile(file *os.File, size int64, progress func(read int64) error) (Hash, error) {
	hasher := sha256.New()
	for offset := int64(0); offset < size; offset += hashStride {
		read, err := io.Copy(hasher, io.NewSectionReader(file, offset, hashStride))
		if err == nil {
			err = progress(read)
		}
		if err != nil {
			return Hash{}, err
		}
	}
	return Hash(hasher.Sum(nil)), nil
}

// readHead returns the bytes that tell a file's type. If they cannot be read, its name or its uploader decides.
func readHead(file io.ReaderAt) []byte {
	head := make([]byte, mediatype.HeadSize)
	n, _ := file.ReadAt(head, 0)
	return head[:n]
}
