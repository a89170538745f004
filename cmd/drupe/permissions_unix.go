//go:build unix

package main

import (
	"errors"

	"golang.org/x/sys/unix"
)

func isLocked(folder string) bool {
	return errors.Is(unix.Access(folder+"/.", unix.R_OK|unix.W_OK|unix.X_OK), unix.EACCES)
}
