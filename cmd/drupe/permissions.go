package main

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"

	"github.com/rs/zerolog"

	"github.com/drupe-cache/drupe/cmd/drupe/internal/console"
)

// What to tell an operator whom the system refuses.

// plainPath matches a path that a shell takes as it is.
var plainPath = regexp.MustCompile(`^[\w/.-]+$`)

func howToOwn(folder string) string {
	if os.Geteuid() < 0 { // Windows
		return "let this user write there, or set STORAGE_PATH"
	}
	word := console.AbsPath(folder)
	if !plainPath.MatchString(word) {
		word = "'" + strings.ReplaceAll(word, "'", `'\''`) + "'"
	}
	command := fmt.Sprintf("chown -R %d:%d %s", os.Geteuid(), os.Getegid(), word)
	if _, err := os.Stat(folder); errors.Is(err, fs.ErrNotExist) {
		command = "mkdir -p " + word + " && " + command
	}
	return "give it to this user by running, as root: " + command + "\n" +
		"In a container, do that to the folder on the host, or run with --user set to its owner. Or set STORAGE_PATH to another folder"
}

// withFolderAdvice passes on an error that has nothing to do with permissions, and nil.
func withFolderAdvice(err error, folder string) error {
	switch {
	case errors.Is(err, fs.ErrPermission):
		return fmt.Errorf("%w\nThe storage folder cannot be written; %s", err, howToOwn(folder))
	case errors.Is(err, syscall.EROFS):
		return fmt.Errorf("%w\nMount the storage folder for writing (without :ro, or under ReadWritePaths), or set STORAGE_PATH to another folder", err)
	}
	return err
}

// warnOfLockedShards is for a folder that another user filled, and that changed hands only at its top.
func warnOfLockedShards(folder string, log zerolog.Logger) {
	for _, pattern := range []string{"[0-9a-f]", "[0-9a-f]/[0-9a-f]"} {
		shards, _ := fs.Glob(os.DirFS(folder), pattern)
		for _, shard := range shards {
			if isLocked(filepath.Join(folder, shard)) {
				log.Warn().Str("folder", shard).Msg("part of the storage folder cannot be written, so uploads and evictions there will fail; " + howToOwn(folder))
				return
			}
		}
	}
}
