// Package media decides a blob's media type, from its declared type or extension and its first
// bytes. It also reads an image's dimensions.
package media

import (
	"bytes"
	"errors"
	"mime"
	"strings"

	"github.com/gabriel-vasile/mimetype"
)

const (
	// UnknownType is the type of bytes that nothing is known about.
	UnknownType = "application/octet-stream"
	// HeadSize is how many leading bytes are enough to decide a type.
	HeadSize = 4096

	// maxLength is the longest declared type that is accepted. It bounds what a client can put in the
	// index and in our headers.
	maxLength = 255
)

// ChooseType returns the type to store for a blob that starts with head. That is the declared type,
// unless it says nothing specific or the bytes contradict it, and then it is the sniffed type.
func ChooseType(declared string, head []byte) string {
	declared = SpecificType(declared)
	sniffed := sniff(head)
	if declared == "" || contradicts(Essence(declared), Essence(sniffed), head) {
		return sniffed
	}
	return declared
}

// TypeOfFile returns the type of a file from its extension and its first bytes. The extension's type
// is used only if the bytes are unrecognized, are plain text, or have the same container format.
func TypeOfFile(extension string, head []byte) string {
	sniffed := sniff(head)
	essence := Essence(sniffed)
	named, ok := formatOfExtension(strings.ToLower(extension))
	if !ok || named.types[0] == essence {
		return sniffed
	}
	found, _ := formatOfType(essence)
	if essence == UnknownType || essence == "text/plain" || found.container == named.container {
		return named.types[0]
	}
	return sniffed
}

// BearsOut reports whether a blob's first bytes show that it has this type, or a binary format that
// they cannot be told from. Bytes that are unrecognized bear out nothing, and plain text only itself.
func BearsOut(head []byte, mediaType string) bool {
	claimed, sniffed := Essence(mediaType), Essence(sniff(head))
	named, isKnown := formatOfType(claimed)
	found, _ := formatOfType(sniffed)
	return claimed == sniffed && sniffed != UnknownType || isKnown && named.container == found.container && named.container != "text"
}

// SpecificType normalizes a declared type, and keeps only its charset and codecs parameters. It
// returns "" for a type that is malformed, or that programs send when they do not know the type.
func SpecificType(declared string) string {
	if len(declared) > maxLength {
		return ""
	}
	essence, params, err := mime.ParseMediaType(declared)
	if err != nil && !errors.Is(err, mime.ErrInvalidMediaParameter) {
		return ""
	}
	switch essence {
	case UnknownType, "binary/octet-stream", "application/x-www-form-urlencoded":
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

// unsafeInParameter reports whether r may not be in a parameter's value. A slash is refused so
// that no client can read a second type out of a parameter.
func unsafeInParameter(r rune) bool {
	return r < ' ' || r > '~' || strings.ContainsRune(`/\";`, r)
}

// Essence returns a type without its parameters. It neither trims nor lower-cases the type, which
// SpecificType does.
func Essence(mediaType string) string {
	essence, _, _ := strings.Cut(mediaType, ";")
	return essence
}

// Extension returns the usual extension for a type, without the dot, or "bin" for an unknown type.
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

// isMedia reports whether essence, a media type without its parameters, is an image, audio or
// video type.
func isMedia(essence string) bool {
	major, _, _ := strings.Cut(essence, "/")
	return major == "image" || major == "audio" || major == "video"
}

// contradicts reports whether a declared type cannot be right for bytes that are clearly an image,
// audio or video. Both types are given without parameters.
func contradicts(declared, sniffed string, head []byte) bool {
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

// sniff returns the type that a blob's first bytes show, or UnknownType.
func sniff(head []byte) (sniffed string) {
	// The library parses untrusted bytes, also on goroutines where no request handler would
	// recover a panic.
	defer func() {
		if recover() != nil {
			sniffed = UnknownType
		}
	}()
	head = head[:min(len(head), HeadSize)]
	switch {
	case len(head) == 0:
		return UnknownType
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

// isTransportStream reports whether head is MPEG-TS, the usual HLS segment: packets of 188 bytes
// that each start with a sync byte.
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

// isMP4Fragment reports whether head starts with one of the boxes that begin a segment of
// fragmented MP4.
func isMP4Fragment(head []byte) bool {
	if len(head) < 8 || head[0] != 0 {
		return false
	}
	box := string(head[4:8])
	return box == "styp" || box == "sidx" || box == "moof"
}
