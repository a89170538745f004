package secretkey

import (
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"

	"github.com/btcsuite/btcd/btcec/v2"
	"github.com/gofrs/flock"
	"github.com/nbd-wtf/go-nostr/nip19"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"

	"github.com/drupe-cache/drupe/internal/fsync"
)

const maxFileBytes = 4096

// Read returns the key in a file, and whether other users may read or change the file. On Windows,
// exposed is always false.
func Read(path string) (key *Key, exposed bool, err error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, false, err
	}
	defer file.Close()
	stat, err := file.Stat()
	if err != nil {
		return nil, false, err
	}
	// Windows' editors and shells add a byte-order mark, and some write UTF-16.
	text, err := io.ReadAll(transform.NewReader(io.LimitReader(file, maxFileBytes), unicode.BOMOverride(transform.Nop)))
	if err != nil {
		return nil, false, err
	}
	if key, err = Parse(string(text)); err != nil {
		return nil, false, fmt.Errorf("%s %w", path, err)
	}
	return key, runtime.GOOS != "windows" && stat.Mode().Perm()&0o077 != 0, nil
}

// Create puts a new key in a file that only its owner may read. If there is anything at
// the path, even from a process that runs at the same time, it fails with fs.ErrExist.
func Create(path string) error {
	folder := filepath.Dir(path)
	if err := os.MkdirAll(folder, 0o700); err != nil {
		return err
	}
	tempPath, err := writeTempKey(folder)
	if err != nil {
		return err
	}
	defer func() { _ = os.Remove(tempPath) }()
	// Unlike a rename, a link never replaces.
	if err = os.Link(tempPath, path); err != nil && !errors.Is(err, fs.ErrExist) {
		err = renameIfAbsent(tempPath, path)
	}
	if err != nil {
		return err
	}
	// The folder may be new too, so sync its parent. Ignore a failure, since this user may not be
	// allowed to open the parent.
	_ = fsync.Folder(filepath.Dir(folder), os.Open, (*os.File).Sync)
	return fsync.Folder(folder, os.Open, (*os.File).Sync)
}

// writeTempKey generates a key, writes it as an nsec to a synced temp file in folder, and returns
// the file's path.
func writeTempKey(folder string) (path string, err error) {
	private, err := btcec.NewPrivateKey()
	if err != nil {
		return "", err
	}
	nsec, err := nip19.EncodePrivateKey(hex.EncodeToString(private.Serialize()))
	if err != nil {
		return "", err
	}
	file, err := os.CreateTemp(folder, ".key-")
	if err != nil {
		return "", err
	}
	_, err = file.WriteString(nsec + "\n")
	if err = errors.Join(err, file.Sync(), file.Close()); err != nil {
		_ = os.Remove(file.Name())
	}
	return file.Name(), err
}

// renameIfAbsent renames tempPath to path under a lock file, or returns fs.ErrExist if path exists.
// It stands in for os.Link on file systems that have no hard links.
func renameIfAbsent(tempPath, path string) error {
	lock := flock.New(path + ".lock")
	if err := lock.Lock(); err != nil {
		return err
	}
	defer lock.Close()
	if _, err := os.Lstat(path); err == nil {
		return fs.ErrExist
	}
	return os.Rename(tempPath, path)
}
