package clientcmd

import (
	"fmt"
	"path"
	"regexp"
	"strings"
	"unicode"
)

const (
	// maxFileName leaves room for a number within the 255 bytes that file systems take.
	maxFileName  = 230
	maxExtension = 16
)

// windowsDevice matches the file names that Windows reserves for devices.
var windowsDevice = regexp.MustCompile(`(?i)^(con|prn|aux|nul|conin\$|conout\$|(com|lpt)[0-9¹²³]) *(\.|$)`)

// safeFileName turns an untrusted name into a single file name that is harmless, and the same on
// every system. It returns "" if nothing is left of the name.
func safeFileName(name string) string {
	name = strings.Map(func(r rune) rune {
		if unicode.IsControl(r) || unicode.Is(unicode.Bidi_Control, r) || strings.ContainsRune(`<>:"|?*`, r) {
			return '_'
		}
		return r
	}, name[strings.LastIndexAny(name, `/\`)+1:])
	if len(name) > maxFileName {
		stem, extension := splitName(name)
		name = strings.ToValidUTF8(stem[:maxFileName-len(extension)], "") + extension
	}
	// A new .bash_profile or .env would take effect by being there, and a name that begins with a dash is taken for an option.
	if name = strings.TrimRight(strings.TrimSpace(name), ". "); strings.IndexAny(name, ".-") == 0 || windowsDevice.MatchString(name) {
		return "_" + name
	}
	return name
}

// splitName splits a file name before its extension. An extension longer than maxExtension counts
// as part of the stem.
func splitName(name string) (stem, extension string) {
	if extension = path.Ext(name); len(extension) > maxExtension {
		extension = ""
	}
	return strings.TrimSuffix(name, extension), extension
}

// numberedName returns "stem (n).ext", or the name itself if n is 1.
func numberedName(name string, n int) string {
	if n == 1 {
		return name
	}
	stem, extension := splitName(name)
	return fmt.Sprintf("%s (%d)%s", stem, n, extension)
}

// uniqueNames hands out file names that differ from each other. It maps each name to the last
// number tried for it. The keys are in lower case, since many file systems ignore case.
type uniqueNames map[string]int

// reserve returns name, with a number if it is taken, and marks the result as taken.
func (f uniqueNames) reserve(name string) string {
	for folded := strings.ToLower(name); ; {
		f[folded]++
		free := numberedName(name, f[folded])
		if free == name || f[strings.ToLower(free)] == 0 {
			f[strings.ToLower(free)] = 1
			return free
		}
	}
}
