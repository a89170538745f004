//go:build unix

package main

import (
	"errors"

	"golang.org/x/sys/unix"
)

// isInaccessible reports whether this user lacks the permission to read, write or enter a folder.
func isInaccessible(folder string) bool {
	return errors.Is(unix.Access(folder+"/.", unix.R_OK|unix.W_OK|unix.X_OK), unix.EACCES)
}
