package console

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"unicode"

	"github.com/drupe-cache/drupe/internal/pubkey"
)

var (
	// credentials matches the user name and password in a URL.
	credentials = regexp.MustCompile(`[^\s"/]*:\S*@`)
	// linkKey matches the id of a private link and the key that follows it.
	linkKey = regexp.MustCompile(`(?i)(/s/[0-9a-f]+/?)(\\?#|%23)[\w-]+`)
)

// Printable makes one line safe to print. It hides secret keys (nsec), the keys of private links
// and passwords in URLs, and replaces control characters with "?".
func Printable(line string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsControl(r) || unicode.Is(unicode.Bidi_Control, r) {
			return '?'
		}
		return r
	}, credentials.ReplaceAllString(linkKey.ReplaceAllString(pubkey.HideSecrets(line), "$1#[key]"), "[credentials]@"))
}

// Shorten cuts text to at most length characters, of which the last three are then dots.
func Shorten(text string, length int) string {
	if runes := []rune(text); len(runes) > length {
		return string(runes[:length-3]) + "..."
	}
	return text
}

// ThisUser returns "this user" for use in advice, with the uid on systems that have one.
func ThisUser() string {
	if uid := os.Geteuid(); uid >= 0 {
		return fmt.Sprintf("this user (uid %d)", uid)
	}
	return "this user"
}

// AbsPath returns the absolute form of path, or path itself if that cannot be worked out.
func AbsPath(path string) string {
	if whole, err := filepath.Abs(path); err == nil {
		return whole
	}
	return path
}
