package clientcmd

import (
	"fmt"
	"path"
	"regexp"
	"strings"
	"unicode"
)

// maxFileName leaves room for a number within the 255 bytes that file systems take.
const (
	maxFileName  = 230
	maxExtension = 16
)

var windowsDevice = regexp.MustCompile(`(?i)^(con|prn|aux|nul|conin\$|conout\$|(com|lpt)[0-9¹²³]) *(\.|$)`)

// safeFileName makes one plain file's name of a stranger's word, the same on every system. It is empty if nothing is left.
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

func splitName(name string) (stem, extension string) {
	if extension = path.Ext(name); len(extension) > maxExtension {
		extension = ""
	}
	return strings.TrimSuffix(name, extension), extension
}

// numbered gives a name itself for 1.
func numbered(name string, n int) string {
	if n == 1 {
		return name
	}
	stem, extension := splitName(name)
	return fmt.Sprintf("%s (%d)%s", stem, n, extension)
}

// freeNames has the last number given to each name, in lower case since many file systems know no other.
type freeNames map[string]int

func (f freeNames) take(name string) string {
	for folded := strings.ToLower(name); ; {
		f[folded]++
		free := numbered(name, f[folded])
		if free == name || f[strings.ToLower(free)] == 0 {
			f[strings.ToLower(free)] = 1
			return free
		}
	}
}
