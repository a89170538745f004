// Package stack grows a goroutine's stack ahead of need.
package stack

// Grow makes a new goroutine's stack 8 KiB or more. Left to itself, the stack of a short-lived goroutine
// is copied several times as it doubles, each time with more frames to adjust.
func Grow() { touch(0) }

//go:noinline
func touch(index int) byte {
	var frame [4 << 10]byte
	return frame[index]
}
