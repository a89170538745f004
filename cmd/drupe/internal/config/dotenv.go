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
	maxBadLines    = 1000
	// lineStart allows for what shells put before a name.
	lineStart = `^(?i:export\s+|set\s+|\$env:)?`
)

var (
	assignment = regexp.MustCompile(lineStart + `([A-Za-z_][\w.]*)[^\S\n]*=`)
	firstWord  = regexp.MustCompile(lineStart + `([\w.]*)`)
	comment    = regexp.MustCompile(`(^|\s)#.*`)
	reference  = regexp.MustCompile(`\$(\{[^}]*\}|[A-Za-z_]\w*)`)
	// A shell would take this as a second setting on the line.
	secondAssignment = regexp.MustCompile(`[\s;][A-Za-z_]\w*=`)
)

// badLine has the name that the line seems to be for.
type badLine struct {
	name string
	err  error
}

// readDotenv returns no settings for a file that is not there, and fails on a bad line.
func readDotenv(path string, getenv func(string) string) (map[string]string, error) {
	values, bad, err := scanDotenv(path, getenv)
	if len(bad) > 0 {
		return nil, bad[0].err
	}
	return values, err
}

// scanDotenv goes on past bad lines.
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

func readText(path string) (string, error) {
	stat, err := os.Stat(path)
	switch {
	case errors.Is(err, fs.ErrNotExist), err == nil && stat.IsDir(): // Python's environments have this name too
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

// decodeText returns the text with plain line ends and spaces, and no byte-order marks.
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

// wideEncoding goes by the byte-order mark, or by the zeros around a first ASCII character.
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

// parseDotenv reads NAME=value lines. The last of a repeated name wins, as in a shell.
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

// closingQuote includes the curly quotes that word processors put in.
func closingQuote(text string) (closing string, openingSize int) {
	opening, size := utf8.DecodeRuneInString(text)
	return map[rune]string{'"': `"`, '\'': "'", '“': "”", '‘': "’", '„': "“"}[opening], size
}

// parseValue leaves backslashes alone: no setting needs an escape, and Windows paths are full of them.
func parseValue(text string) (value, rest string, err error) {
	var quoted []string
	// A list may have each of its entries in quotes.
	for closing, size := closingQuote(text); closing != ""; closing, size = closingQuote(text) {
		entry, after, closed := strings.Cut(text[size:], closing)
		if !closed || swallowsAssignment(entry) {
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

// swallowsAssignment finds an open quote that a later setting's quote seemed to close.
func swallowsAssignment(quoted string) bool {
	_, later, _ := strings.Cut(quoted, "\n")
	for line := range strings.Lines(later) {
		if assignment.MatchString(strings.TrimSpace(line)) {
			return true
		}
	}
	return false
}

// expand fills in $NAME and ${NAME}. A bare one that is not set is taken as text, as in a password.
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
