// Package mediatype decides what type a blob has, from what was said about it
// and from its first bytes.
package mediatype

import (
	"bytes"
	"errors"
	"mime"
	"strings"

	"github.com/gabriel-vasile/mimetype"
)

const (
	// Unknown is the type of bytes that nothing is known about.
	Unknown = "application/octet-stream"
	// HeadSize is how many leading bytes are enough to decide a type.
	HeadSize = 4096

	// maxLength bounds what a stranger can put in the index and in our headers.
	maxLength = 255
)

// Choose returns the type to store for a blob that starts with head and was
// declared to have the given type.
func Choose(declared string, head []byte) string {
	declared = Specific(declared)
	sniffed := sniff(head)
	if declared == "" || denies(Essence(declared), Essence(sniffed), head) {
		return sniffed
	}
	return declared
}

// OfFile returns the type of a file known only by its extension and its first
// bytes. The bytes decide, and the extension adds what they cannot tell.
func OfFile(extension string, head []byte) string {
	sniffed := sniff(head)
	essence := Essence(sniffed)
	named, ok := formatOfExtension(strings.ToLower(extension))
	if !ok || named.types[0] == essence {
		return sniffed
	}
	found, _ := formatOfType(essence)
	if essence == Unknown || essence == "text/plain" || found.container == named.container {
		return named.types[0]
	}
	return sniffed
}

// Specific returns a declared type in its clean form, or "" if it is malformed
// or one of those that programs send when they do not know.
func Specific(declared string) string {
	if len(declared) > maxLength {
		return ""
	}
	essence, params, err := mime.ParseMediaType(declared)
	if err != nil && !errors.Is(err, mime.ErrInvalidMediaParameter) {
		return ""
	}
	switch essence {
	case Unknown, "binary/octet-stream", "application/x-www-form-urlencoded":
		return ""
	}
	if !strings.Contains(essence, "/") || strings.Contains(essence, "*") {
		return ""
	}
	kept := map[string]string{}
	for _, name := range []string{"charset", "codecs"} {
		if value := params[name]; value != "" && !strings.ContainsFunc(value, unsafeInParameter) {
			kept[name] = value
		}
	}
	return mime.FormatMediaType(essence, kept)
}

// A slash is refused so that no reader can find a second type in a parameter.
func unsafeInParameter(r rune) bool {
	return r < ' ' || r > '~' || strings.ContainsRune(`/\";`, r)
}

// Essence returns a type without its parameters.
func Essence(mediaType string) string {
	essence, _, _ := strings.Cut(mediaType, ";")
	return essence
}

// Extension returns the usual extension for a type, without the dot.
func Extension(mediaType string) string {
	essence := Essence(mediaType)
	if f, ok := formatOfType(essence); ok {
		return f.extensions[0]
	}
	if known := mimetype.Lookup(essence); known != nil && known.Extension() != "" {
		return known.Extension()[1:]
	}
	return "bin"
}

// Inert reports whether a browser shows this type without running any of it as
// a page: plain images, audio, video and PDF.
func Inert(mediaType string) bool {
	essence := Essence(mediaType)
	return essence == "application/pdf" || isMedia(essence) && !strings.Contains(essence, "xml")
}

func isMedia(essence string) bool {
	major, _, _ := strings.Cut(essence, "/")
	return major == "image" || major == "audio" || major == "video"
}

// denies reports whether a declared type contradicts bytes that are plainly an
// image, audio or video.
func denies(declared, sniffed string, head []byte) bool {
	found, ok := formatOfType(sniffed)
	if !ok || !isMedia(sniffed) {
		return false
	}
	switch found.container {
	case "svg":
		return false // it is text too, and someone may mean to show its source
	case "frames", "jxl", "ico":
		// These signatures are so short that encrypted bytes have them by chance.
		tagged := bytes.HasPrefix(head, []byte("ID3"))
		return strings.HasPrefix(declared, "text/") || tagged && !isMedia(declared)
	}
	if named, ok := formatOfType(declared); ok {
		return named.container != found.container
	}
	// A media type we do not know may build on the container, as camera raw files do on TIFF.
	return !isMedia(declared)
}

func sniff(head []byte) (sniffed string) {
	// Strangers' bytes reach the library from goroutines that serve no request.
	defer func() {
		if recover() != nil {
			sniffed = Unknown
		}
	}()
	head = head[:min(len(head), HeadSize)]
	switch {
	case len(head) == 0:
		return Unknown
	case isTransportStream(head):
		return "video/mp2t"
	case isMP4Fragment(head):
		return "video/iso.segment"
	}
	sniffed = mimetype.Detect(head).String()
	if f, ok := formatOfType(sniffed); ok {
		return f.types[0]
	}
	return sniffed
}

// isTransportStream knows the usual HLS segment: packets that each start with a sync byte.
func isTransportStream(head []byte) bool {
	const packetSize, syncByte = 188, 0x47
	for i := 0; i < len(head); i += packetSize {
		if head[i] != syncByte {
			return false
		}
	}
	// The sync byte is the letter G, so text must be told apart by having no zero.
	return len(head) >= 2*packetSize && bytes.IndexByte(head, 0) >= 0
}

func isMP4Fragment(head []byte) bool {
	if len(head) < 8 || head[0] != 0 {
		return false
	}
	box := string(head[4:8])
	return box == "styp" || box == "sidx" || box == "moof"
}
