package reports

import (
	"encoding/json"
	"net/http"
	"strings"

	"github.com/nbd-wtf/go-nostr"

	"github.com/drupe-cache/drupe/blossom/internal/httperr"
	"github.com/drupe-cache/drupe/cache"
	"github.com/drupe-cache/drupe/internal/signed"
)

const (
	eventKind = 1984
	// MaxBlobs is how many blobs one event may report.
	MaxBlobs = 100
	// MaxNoteLength and maxTypeLength are how many bytes are kept of the text that a reporter or an
	// admin writes, and of a report's type.
	MaxNoteLength = 1000
	maxTypeLength = 64
)

// Event is a NIP-56 report event whose signature has been verified.
type Event struct {
	nostr.Event
	Reporter cache.Owner
	// Blobs are the hashes in the x tags, in order and without repeats.
	Blobs []cache.Hash
	// Types has the report type, such as "spam", that each blob's tag gives.
	Types map[cache.Hash]string
}

// ParseEvent parses and verifies the body of PUT /report. Its errors have the status 400, or 401
// for a bad signature.
func ParseEvent(body []byte) (*Event, error) {
	e := &Event{Types: map[cache.Hash]string{}}
	if json.Unmarshal(body, &e.Event) != nil || e.Kind != eventKind {
		return nil, httperr.New(http.StatusBadRequest, "the body must be a signed Nostr event of kind %d, in JSON", eventKind)
	}
	var err error
	if e.Reporter, err = signed.Author(&e.Event); err != nil {
		return nil, httperr.Unauthorized("the report's %v", err)
	}
	for _, tag := range e.Tags {
		if len(tag) < 2 || tag[0] != "x" {
			continue
		}
		h, ok := cache.ParseHash(tag[1])
		if _, repeated := e.Types[h]; ok && !repeated {
			e.Blobs, e.Types[h] = append(e.Blobs, h), Truncate(strings.Join(tag[2:min(len(tag), 3)], ""), maxTypeLength)
		}
	}
	if len(e.Blobs) == 0 || len(e.Blobs) > MaxBlobs {
		return nil, httperr.New(http.StatusBadRequest, "the report must have from 1 to %d x tags with a blob's SHA-256", MaxBlobs)
	}
	return e, nil
}

// Truncate returns at most length bytes of text, as valid UTF-8. The result is a copy, so it may
// outlive the request that text came from.
func Truncate(text string, length int) string {
	return strings.Clone(strings.ToValidUTF8(text[:min(len(text), length)], ""))
}
