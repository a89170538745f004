//go:build unix

package main

import (
	"math"
	"syscall"
)

// descriptorLimit is 0 if it is not known. Go has raised it as far as it may.
func descriptorLimit() int {
	var limit syscall.Rlimit
	if syscall.Getrlimit(syscall.RLIMIT_NOFILE, &limit) != nil {
		return 0
	}
	return int(min(limit.Cur, math.MaxInt32))
}
