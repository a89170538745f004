//go:build unix

package main

import (
	"math"
	"syscall"
)

// descriptorLimit returns how many files the process may have open, or 0 if that is not known. The
// Go runtime has already raised the limit as far as it may.
func descriptorLimit() int {
	var limit syscall.Rlimit
	if syscall.Getrlimit(syscall.RLIMIT_NOFILE, &limit) != nil {
		return 0
	}
	return int(min(limit.Cur, math.MaxInt32))
}
