package config

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"regexp"
	"strings"
	"unicode"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	textunicode "golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

// This reader is our own because godotenv rewrites the backslashes of a quoted
// Windows path, takes "KEY= # note" as a value, and quotes the file, secrets and
// all, in its errors.

const (
	maxDotenvBytes = 1 << 20
	// maxBadLines is the number of bad lines at which the whole file is rejected.
	maxBadLines = 1000
	// lineStart matches what shells put before a name: "export", "set" or "$env:".
	lineStart = `^(?i:export\s+|set\s+|\$env:)?`
)

var (
	assignment = regexp.MustCompile(lineStart + `([A-Za-z_][\w.]*)[^\S\n]*=`)
	firstWord  = regexp.MustCompile(lineStart + `([\w.]*)`)
	comment    = regexp.MustCompile(`(^|\s)#.*`)
	reference  = regexp.MustCompile(`\$(\{[^}]*\}|[A-Za-z_]\w*)`)
	// secondAssignment matches what a shell would take as a second setting on the line.
	secondAssignment = regexp.MustCompile(`[\s;][A-Za-z_]\w*=`)
)

// badLine is a line of .env that cannot be parsed. name is the variable that it seems to set.
type badLine struct {
	name string
	err  error
}

// readDotenv returns the variables in a .env file, with their names in upper case. A missing file
// gives none, and a bad line is an error.
func readDotenv(path string, getenv func(string) string) (map[string]string, error) {
	values, bad, err := scanDotenv(path, getenv)
	if len(bad) > 0 {
		return nil, bad[0].err
	}
	return values, err
}

// scanDotenv reads a .env file as readDotenv does, but skips bad lines and returns them. It fails
// if the file cannot be read as text or has maxBadLines bad lines.
func scanDotenv(path string, getenv func(string) string) (map[string]string, []badLine, error) {
	text, err := readText(path)
	if text == "" {
		return nil, nil, err
	}
	values, bad := parseDotenv(text, getenv)
	for i := range bad {
		bad[i].err = fmt.Errorf("%s, %w", path, bad[i].err)
	}
	if len(bad) == maxBadLines {
		return nil, nil, bad[0].err
	}
	return values, bad, nil
}

// readText returns the decoded text of a .env file, or "" if path is missing or is a folder.
func readText(path string) (string, error) {
	stat, err := os.Stat(path)
	switch {
	case errors.Is(err, fs.ErrNotExist), err == nil && stat.IsDir(): // a Python virtual environment may be named .env
		return "", nil
	case err == nil && stat.Size() > maxDotenvBytes:
		return "", fmt.Errorf("%s is larger than 1 MB", path)
	}
	raw, err := os.ReadFile(path)
	if err != nil {
		return "", err
	}
	text, err := DecodeText(raw)
	if err != nil {
		return "", fmt.Errorf("%s %w", path, err)
	}
	return text, nil
}

// DecodeText converts a file in UTF-8, UTF-16 or UTF-32 to UTF-8 with plain line ends and spaces,
// and no byte-order marks. Its errors complete a sentence that starts with the file's name.
func DecodeText(raw []byte) (string, error) {
	if wide := wideEncoding(raw); wide != nil {
		decoded, err := wide.NewDecoder().Bytes(raw)
		if err != nil {
			return "", errors.New("is not text; save it as UTF-8")
		}
		raw = decoded
	}
	if bytes.IndexByte(raw, 0) >= 0 {
		return "", errors.New("is not text, or mixes two encodings; save it as UTF-8")
	}
	return strings.NewReplacer("\r\n", "\n", "\r", "\n", "\ufeff", "", "\u200b", "", "\x1a", "", "\u00a0", " ").Replace(string(raw)), nil
}

// wideEncoding detects UTF-16 and UTF-32 by the byte-order mark, and UTF-16 also by the zero byte
// beside a first ASCII character. It returns nil for any other text.
func wideEncoding(raw []byte) encoding.Encoding {
	starts := func(prefix string) bool { return bytes.HasPrefix(raw, []byte(prefix)) }
	switch {
	case len(raw) < 2:
		return nil
	case starts("\xff\xfe\x00\x00"):
		return utf32.UTF32(utf32.LittleEndian, utf32.IgnoreBOM)
	case starts("\x00\x00\xfe\xff"):
		return utf32.UTF32(utf32.BigEndian, utf32.IgnoreBOM)
	case starts("\xff\xfe"), raw[1] == 0:
		return textunicode.UTF16(textunicode.LittleEndian, textunicode.IgnoreBOM)
	case starts("\xfe\xff"), raw[0] == 0:
		return textunicode.UTF16(textunicode.BigEndian, textunicode.IgnoreBOM)
	}
	return nil
}

// parseDotenv parses NAME=value lines, and returns the values and the bad lines. The last of a
// repeated name wins, as in a shell. A $NAME is looked up with getenv, and then in earlier lines.
func parseDotenv(text string, getenv func(string) string) (values map[string]string, bad []badLine) {
	values = map[string]string{}
	lookUp := func(name string) string { return cmp.Or(getenv(name), values[strings.ToUpper(name)]) }
	for rest := text; ; {
		if rest = strings.TrimLeftFunc(rest, unicode.IsSpace); rest == "" || len(bad) == maxBadLines {
			return values, bad
		}
		if rest[0] != '#' && rest[0] != ';' {
			name, value, after, err := parseAssignment(rest, lookUp)
			if err == nil {
				values[name], rest = value, after
				continue
			}
			number := 1 + strings.Count(text[:len(text)-len(rest)], "\n")
			bad = append(bad, badLine{strings.ToUpper(firstWord.FindStringSubmatch(rest)[1]), fmt.Errorf("line %d: %w", number, err)})
		}
		_, rest, _ = strings.Cut(rest, "\n")
	}
}

// parseAssignment parses the NAME=value at the start of text, and returns the text after it as
// rest. It expands $NAME in the value unless that is in single quotes.
func parseAssignment(text string, lookUp func(string) string) (name, value, rest string, err error) {
	match := assignment.FindStringSubmatch(text)
	if match == nil {
		return "", "", "", errors.New("expected NAME=value; a value over several lines needs quotes around it")
	}
	name, text = strings.ToUpper(match[1]), strings.TrimLeft(text[len(match[0]):], " \t")
	value, rest, err = parseValue(text)
	if err == nil && !utf8.ValidString(value) {
		err = errors.New("is not UTF-8; save the file as UTF-8")
	}
	if err == nil && !strings.HasPrefix(text, "'") {
		value, err = expand(value, lookUp)
	}
	if err != nil {
		return "", "", "", fmt.Errorf("the value of %s %w", name, err)
	}
	return name, value, rest, nil
}

// closingQuote returns the quote that closes the one at the start of text, or "" if there is none,
// and the size in bytes of the opening one. It knows the curly quotes of word processors too.
func closingQuote(text string) (closing string, openingSize int) {
	opening, size := utf8.DecodeRuneInString(text)
	return map[rune]string{'"': `"`, '\'': "'", '“': "”", '‘': "’", '„': "“"}[opening], size
}

// parseValue parses the quoted or bare value at the start of text, and returns the following lines
// as rest. Backslashes stay as they are: no setting needs an escape, and Windows paths are full of
// them.
func parseValue(text string) (value, rest string, err error) {
	var quoted []string
	// A list may have each of its entries in quotes.
	for closing, size := closingQuote(text); closing != ""; closing, size = closingQuote(text) {
		entry, after, closed := strings.Cut(text[size:], closing)
		if !closed || containsAssignment(entry) {
			return "", "", errors.New("has a quote that is not closed")
		}
		quoted, text = append(quoted, entry), strings.TrimLeft(after, ", \t")
	}
	line, rest, _ := strings.Cut(text, "\n")
	line = strings.TrimRight(strings.TrimSpace(comment.ReplaceAllString(line, "")), "; \t")
	switch {
	case secondAssignment.MatchString(line):
		return "", "", errors.New("is followed by another setting; give each a line of its own")
	case quoted == nil:
		return line, rest, nil
	case line != "":
		return "", "", errors.New("has text after its closing quote")
	}
	return strings.Join(quoted, ","), rest, nil
}

// containsAssignment reports whether a quoted value has a NAME= on a line after its first. Its
// quote was then left open, and a later setting's quote only seemed to close it.
func containsAssignment(quoted string) bool {
	_, later, _ := strings.Cut(quoted, "\n")
	for line := range strings.Lines(later) {
		if assignment.MatchString(strings.TrimSpace(line)) {
			return true
		}
	}
	return false
}

// expand replaces $NAME and ${NAME} with their values. An unset $NAME stays as text, since it may
// be part of a password. An unset ${NAME} is an error.
func expand(value string, lookUp func(string) string) (expanded string, err error) {
	size := len(value)
	expanded = reference.ReplaceAllStringFunc(value, func(ref string) string {
		found := lookUp(strings.Trim(ref, "${}"))
		if size += len(found); size > maxDotenvBytes {
			err = errors.New("grows larger than 1 MB")
			return ""
		}
		if found == "" && strings.HasPrefix(ref, "${") {
			err = errors.New("uses a ${NAME} that is not set, or is more than a name")
		}
		return cmp.Or(found, ref)
	})
	return expanded, err
}
