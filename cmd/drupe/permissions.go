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

// This file has the advice for an operator whose storage folder is not writable.

// shellSafePath matches a path that needs no quotes in a shell.
var shellSafePath = regexp.MustCompile(`^[\w/.-]+$`)

// chownAdvice tells the operator how to make the storage folder writable for this user.
func chownAdvice(folder string) string {
	if os.Geteuid() < 0 { // Windows
		return "let this user write there, or set STORAGE_PATH"
	}
	word := console.AbsPath(folder)
	if !shellSafePath.MatchString(word) {
		word = "'" + strings.ReplaceAll(word, "'", `'\''`) + "'"
	}
	command := fmt.Sprintf("chown -R %d:%d %s", os.Geteuid(), os.Getegid(), word)
	if _, err := os.Stat(folder); errors.Is(err, fs.ErrNotExist) {
		command = "mkdir -p " + word + " && " + command
	}
	return "give it to this user by running, as root: " + command + "\n" +
		"In a container, do that to the folder on the host, or run with --user set to its owner. Or set STORAGE_PATH to another folder"
}

// withFolderAdvice adds advice to an error that says the storage folder is not writable or is
// mounted read-only. It returns any other error, and nil, unchanged.
func withFolderAdvice(err error, folder string) error {
	switch {
	case errors.Is(err, fs.ErrPermission):
		return fmt.Errorf("%w\nThe storage folder cannot be written; %s", err, chownAdvice(folder))
	case errors.Is(err, syscall.EROFS):
		return fmt.Errorf("%w\nMount the storage folder for writing (without :ro, or under ReadWritePaths), or set STORAGE_PATH to another folder", err)
	}
	return err
}

// warnOfInaccessibleShards logs one warning if this user lacks access to a shard folder of the
// store. That happens when another user filled the store and only its top folder changed owner.
func warnOfInaccessibleShards(folder string, log zerolog.Logger) {
	for _, pattern := range []string{"[0-9a-f]", "[0-9a-f]/[0-9a-f]"} {
		shards, _ := fs.Glob(os.DirFS(folder), pattern)
		for _, shard := range shards {
			if isInaccessible(filepath.Join(folder, shard)) {
				log.Warn().Str("folder", shard).Msg("part of the storage folder cannot be written, so uploads and evictions there will fail; " + chownAdvice(folder))
				return
			}
		}
	}
}
