// Package bytesize reads and writes sizes in units of 1024.
package bytesize

import (
	"math"
	"regexp"
	"strconv"
	"strings"
)

// MB is the unit that Parse assumes for a number with no unit.
const MB = 1 << 20

// prefixes are the unit prefixes in order of size, each 1024 times the one before.
const prefixes = "KMGTP"

var sizePattern = regexp.MustCompile(`^(\d+(?:\.\d+)?|\.\d+)\s*(?:([KMGTP])(?:I?B)?|(B))?$`)

// Parse reads a size such as "100", "1.5GB" or "512 KiB", and returns it in bytes. A number with no
// unit is in MB. ok is false for malformed text, an overflow, or a size between 0 and 1 byte.
func Parse(text string) (size int64, ok bool) {
	match := sizePattern.FindStringSubmatch(strings.ToUpper(text))
	if match == nil {
		return 0, false
	}
	number, err := strconv.ParseFloat(match[1], 64)
	if err != nil {
		return 0, false
	}
	switch prefix, plainBytes := match[2], match[3]; {
	case prefix != "":
		number = math.Ldexp(number, 10*(strings.Index(prefixes, prefix)+1))
	case plainBytes == "":
		number *= MB
	}
	// Rounding down to 0 would turn a tiny limit into no limit.
	if number >= math.MaxInt64 || number > 0 && number < 1 {
		return 0, false
	}
	return int64(number), true
}

// Format writes a size for people to read, such as "1.5 GB".
func Format(size int64) string {
	number, unit := float64(size), "bytes"
	for _, prefix := range prefixes {
		if number < 1024 {
			break
		}
		number, unit = number/1024, string(prefix)+"B"
	}
	return strconv.FormatFloat(math.Round(number*10)/10, 'f', -1, 64) + " " + unit
}
