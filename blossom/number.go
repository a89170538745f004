package blossom

import (
	"errors"
	"strconv"
	"strings"
	"time"
)

// latestTime is the end of the year 9999, the last second that an HTTP date can name.
const latestTime = 253402300799

// parseUpTo reads decimal digits, and takes any number above ceiling as ceiling.
func parseUpTo(text string, ceiling int64) (int64, bool) {
	n, err := strconv.ParseUint(text, 10, 63)
	// ParseUint reports an overflow without reading on to see whether the rest is digits.
	ok := err == nil || errors.Is(err, strconv.ErrRange) && strings.Trim(text, "0123456789") == ""
	return min(int64(n), ceiling), ok
}

func unixOrZero(t time.Time) int64 {
	if t.IsZero() {
		return 0
	}
	return t.Unix()
}
