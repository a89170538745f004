package httpparse

import (
	"strings"

	"github.com/gofiber/fiber/v2/utils"

	"github.com/drupe-cache/drupe/cache"
)

// maxSimpleBytes is the longest request that counts as simple. It is more than a browser sends with
// a GET.
const maxSimpleBytes = 4 << 10

// BlobRead is what a simple read asks for.
type BlobRead struct {
	Hash     cache.Hash
	IsHead   bool
	HasQuery bool
	// IfNoneMatch is the value of that header, if any. It points into the request's bytes.
	IfNoneMatch string
}

// SimpleRead reports whether request is exactly one GET or HEAD of a whole blob, with no body, on a
// connection that stays open. If so, it returns what is asked for. It is not a full parser: it
// returns false for anything unusual, valid or not, which leaves that request to fasthttp.
func SimpleRead(request []byte) (read BlobRead, ok bool) {
	const digits = 2 * len(read.Hash)
	text, isGet := strings.CutPrefix(utils.UnsafeString(request), "GET /")
	if !isGet {
		text, read.IsHead = strings.CutPrefix(text, "HEAD /")
	}
	if !isGet && !read.IsHead || len(request) > maxSimpleBytes {
		return read, false
	}
	line, headers, _ := strings.Cut(text, "\r\n")
	target, ok := strings.CutSuffix(line, " HTTP/1.1")
	if !ok || len(target) < digits {
		return read, false
	}
	read.Hash, ok = cache.ParseHash(target[:digits])
	extension, query, _ := strings.Cut(target[digits:], "?")
	if !ok || extension != "" && extension[0] != '.' || !isWord(extension) || !isPrintable(query) || strings.Contains(query, " ") {
		return read, false
	}
	read.HasQuery = query != ""
	read.IfNoneMatch, ok = simpleHeaders(headers)
	return read, ok
}

// simpleHeaders reports whether text is well-formed header lines and the final empty line, with
// exactly one Host, at most one If-None-Match, and no other header that could change the response
// or announce a body. It returns the value of If-None-Match.
func simpleHeaders(text string) (ifNoneMatch string, ok bool) {
	hosts, conditions := 0, 0
	for text != "\r\n" {
		line, rest, whole := strings.Cut(text, "\r\n")
		name, value, _ := strings.Cut(line, ": ")
		if text = rest; !whole || name == "" || !isWord(name) || !isPrintable(value) || len(name) == len(line) {
			return "", false
		}
		switch {
		case equalFold(name, "Host"):
			if hosts++; !isPlainHost(value) {
				return "", false
			}
		case equalFold(name, "Connection"):
			if !equalFold(value, "keep-alive") {
				return "", false
			}
		case equalFold(name, "If-None-Match"):
			ifNoneMatch = value
			conditions++
		case equalFold(name, "Range"), equalFold(name, "Expect"),
			equalFold(name, "Content-Length"), equalFold(name, "Transfer-Encoding"), equalFold(name, "Content-Type"), equalFold(name, "Trailer"):
			return "", false
		}
	}
	return ifNoneMatch, hosts == 1 && conditions <= 1
}

// equalFold is strings.EqualFold for strings of the same length in bytes.
func equalFold(text, name string) bool {
	return len(text) == len(name) && strings.EqualFold(text, name)
}

// isPlainHost reports whether text is a host name, an IPv4 address or [::1], with a port. The port
// is optional except after [::1].
func isPlainHost(text string) bool {
	if port, ok := strings.CutPrefix(text, "[::1]:"); ok {
		text = "localhost:" + port
	}
	name, port, _ := strings.Cut(text, ":")
	return name != "" && isWord(name) && strings.Trim(port, "0123456789") == ""
}

// isWord reports whether text holds only ASCII letters, digits, '-', '.' and '_'.
func isWord(text string) bool {
	for _, c := range []byte(text) {
		if letter := c | 0x20; (letter < 'a' || letter > 'z') && (c < '0' || c > '9') && c != '-' && c != '.' && c != '_' {
			return false
		}
	}
	return true
}

// isPrintable reports whether text holds only printable ASCII, which includes the space.
func isPrintable(text string) bool {
	for _, c := range []byte(text) {
		if c < ' ' || c > '~' {
			return false
		}
	}
	return true
}
