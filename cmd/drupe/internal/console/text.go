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
	credentials = regexp.MustCompile(`[^\s"/]*:\S*@`)
	// linkKey follows a private link's id.
	linkKey = regexp.MustCompile(`(?i)(/s/[0-9a-f]+/?)(\\?#|%23)[\w-]+`)
)

// printable keeps a secret typed in the wrong place, and control characters, off the terminal.
func Printable(line string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsControl(r) || unicode.Is(unicode.Bidi_Control, r) {
			return '?'
		}
		return r
	}, credentials.ReplaceAllString(linkKey.ReplaceAllString(pubkey.HideSecrets(line), "$1#[key]"), "[credentials]@"))
}

func Shorten(text string, length int) string {
	if runes := []rune(text); len(runes) > length {
		return string(runes[:length-3]) + "..."
	}
	return text
}

func ThisUser() string {
	if uid := os.Geteuid(); uid >= 0 {
		return fmt.Sprintf("this user (uid %d)", uid)
	}
	return "this user"
}

func AbsPath(path string) string {
	if whole, err := filepath.Abs(path); err == nil {
		return whole
	}
	return path
}
