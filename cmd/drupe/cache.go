package main

import (
	"fmt"
	"os"
	"path/filepath"

	"github.com/alecthomas/kong"

	"github.com/drupe-cache/drupe/cmd/drupe/internal/config"
	"github.com/drupe-cache/drupe/cmd/drupe/internal/console"
)

// cacheCommand is "drupe cache". It runs the server with the defaults in the settings' "cache"
// tags, and never uses a bucket.
type cacheCommand struct {
	Settings config.Settings `embed:""`
}

func (*cacheCommand) Help() string {
	return "It fetches blobs from the servers that clients name, and keeps them. " + settingsHelp
}

func (c *cacheCommand) Run(command *kong.Context, p console.Process, flags config.Flags) error {
	warnings, err := c.Settings.Load(command, p, flags)
	if err != nil {
		return err
	}
	if c.Settings.Bucket.Enabled() { // it may be a server's, whose uploads this command's age limit would remove
		c.Settings.Bucket, warnings = config.BucketSettings{}, append(warnings, "drupe cache uses no bucket, so the S3 settings are ignored")
	}
	if c.Settings.StoragePath == "" {
		caches, err := os.UserCacheDir()
		if err != nil {
			return console.UsageError{Err: fmt.Errorf("set STORAGE_PATH, since the user's cache folder is not known: %w", err)}
		}
		c.Settings.StoragePath = config.FilePath(filepath.Join(caches, "drupe"))
		// The cache reveals what the user has viewed, so its folder is private. If this fails,
		// opening the store says why.
		_ = os.MkdirAll(string(c.Settings.StoragePath), 0o700)
	}
	return serveUntilSignal(&c.Settings, warnings, p, true)
}
