// Package httpparse parses parts of HTTP requests: decimal numbers, the Range and If-None-Match
// headers, and the simple reads that the fast path answers.
package httpparse

import (
	"errors"
	"strconv"
	"strings"
)

// MaxUnixTime is the last second of the year 9999, which is the last that an HTTP date can name.
const MaxUnixTime = 253402300799

// Decimal parses a string of decimal digits, and returns ceiling for any number above ceiling. It
// returns false if text is empty or holds anything but digits.
func Decimal(text string, ceiling int64) (int64, bool) {
	n, err := strconv.ParseUint(text, 10, 63)
	// ParseUint reports an overflow without reading on to see whether the rest is digits.
	ok := err == nil || errors.Is(err, strconv.ErrRange) && strings.Trim(text, "0123456789") == ""
	return min(int64(n), ceiling), ok
}
