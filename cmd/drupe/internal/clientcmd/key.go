package clientcmd

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"

	"github.com/drupe-cache/drupe/cmd/drupe/internal/config"
	"github.com/drupe-cache/drupe/cmd/drupe/internal/console"
	"github.com/drupe-cache/drupe/internal/secretkey"
)

// This file finds or creates the key that the client commands sign with.

// keyFilePath returns the path of drupe/key in the user's config folder.
func keyFilePath() (string, error) {
	folder, err := os.UserConfigDir()
	if err != nil {
		return "", fmt.Errorf("there is no folder for a key file (%w); set %s", err, config.SecretKeyVariable)
	}
	return filepath.Join(folder, "drupe", "key"), nil
}

// loadKey reads the key from NOSTR_SECRET_KEY or else the key file, and never creates one. It saves
// a failure in keyErr, for when a key is needed. It returns an error only if the secret key is
// among the arguments, where it would be shown or sent.
func (s *session) loadKey() error {
	if err := s.sources.CheckDotenvLine(config.SecretKeyVariable); err != nil {
		s.keyErr = console.UsageError{Err: err}
	} else if text, origin := s.sources.Lookup(config.SecretKeyVariable); text == "" {
		s.readKeyFile()
	} else if s.key, s.keyErr = secretkey.Parse(text); s.keyErr != nil {
		s.keyErr = console.UsageError{Err: fmt.Errorf("%s (from %s) %w; set it to an nsec or 64 hex digits, or unset it to use the key file",
			config.SecretKeyVariable, origin, s.keyErr)}
	}
	if s.key != nil && slices.ContainsFunc(s.command.Args, s.key.AppearsIn) {
		return console.UsageError{Err: fmt.Errorf("an argument holds your secret key, which belongs only in %s; drupe whoami prints the public one", config.SecretKeyVariable)}
	}
	return nil
}

// readKeyFile sets key or keyErr from the key file, and neither if there is no file. It sets
// keyNotice if other users may read the file.
func (s *session) readKeyFile() {
	path, err := keyFilePath()
	if s.keyErr = err; err != nil {
		return
	}
	var exposed bool
	if s.key, exposed, err = secretkey.Read(path); err != nil && !errors.Is(err, fs.ErrNotExist) {
		s.keyErr = keyFileError(err)
	}
	if exposed {
		s.keyNotice = fmt.Sprintf("warning: other users may read your key; run: chmod 600 %q", path)
	}
}

// keyFileError adds advice to an error from reading the key file.
func keyFileError(err error) error {
	return fmt.Errorf("cannot use the key file: %s\nRepair it, move it away to have a new key made, or set %s", err.Error(), config.SecretKeyVariable)
}

// requireKey returns the key to sign with, and creates the key file if there is no key. It prints
// keyNotice the first time.
func (s *session) requireKey() (*secretkey.Key, error) {
	if s.key == nil && s.keyErr == nil {
		s.createKey()
	}
	if s.keyNotice != "" {
		s.notice(s.keyNotice)
		s.keyNotice = ""
	}
	return s.key, s.keyErr
}

// createKey creates the key file and sets key or keyErr. If another process has just created the
// file, that key is used.
func (s *session) createKey() {
	path, err := keyFilePath()
	if err == nil {
		err = secretkey.Create(path)
	}
	if err != nil && !errors.Is(err, fs.ErrExist) {
		s.keyErr = fmt.Errorf("cannot make a key file: %s\nLet %s write there, or set %s", err.Error(), console.ThisUser(), config.SecretKeyVariable)
		return
	}
	switch s.readKeyFile(); {
	case s.key == nil && s.keyErr == nil:
		s.keyErr = keyFileError(fmt.Errorf("%s is a link to nothing", path))
	case s.key != nil && err == nil:
		s.notice(fmt.Sprintf("made a new key in %s; keep it, to list and delete your uploads\nyou are %s", path, s.key))
	}
}
