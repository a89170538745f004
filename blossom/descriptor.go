package blossom

import (
	"bytes"
	"fmt"
	"io"
	"strconv"
	"time"

	"github.com/drupe-cache/drupe/cache"
	"github.com/drupe-cache/drupe/internal/media"
)

// descriptor is the JSON by which Blossom describes a blob (BUD-02, BUD-08).
type descriptor struct {
	URL        string      `json:"url"`
	SHA256     string      `json:"sha256"`
	Size       int64       `json:"size"`
	Type       string      `json:"type"`
	Uploaded   int64       `json:"uploaded"`
	Expiration int64       `json:"expiration,omitempty"`
	NIP94      [][2]string `json:"nip94,omitempty"`
}

// describe returns a blob's descriptor, without NIP-94 tags.
func (s *Server) describe(info cache.Info) descriptor {
	hash := info.Hash.String()
	return descriptor{
		URL:        s.baseURL + "/" + hash + "." + media.Extension(info.Type),
		SHA256:     hash,
		Size:       info.Size,
		Type:       info.Type,
		Uploaded:   info.Stored.Unix(),
		Expiration: unixOrZero(info.Expires),
	}
}

// describeStored returns a blob's descriptor with NIP-94 tags, reading the blob from the local
// store. If the blob is not there, the dim tag is left out.
func (s *Server) describeStored(info cache.Info) descriptor {
	blob, err := s.store.Get(info.Hash)
	if err != nil { // it has been evicted already
		return s.describeWithTags(info, bytes.NewReader(nil))
	}
	defer blob.File.Close()
	return s.describeWithTags(info, blob.File)
}

// describeWithTags returns a blob's descriptor with the NIP-94 tags that a client puts in its note.
// It reads contents to find an image's dimensions.
func (s *Server) describeWithTags(info cache.Info, contents io.ReaderAt) descriptor {
	d := s.describe(info)
	d.NIP94 = [][2]string{
		{"url", d.URL},
		{"m", media.Essence(d.Type)},
		{"x", d.SHA256},
		{"size", strconv.FormatInt(d.Size, 10)},
	}
	if width, height := media.Dimensions(d.Type, contents); width > 0 {
		d.NIP94 = append(d.NIP94, [2]string{"dim", fmt.Sprintf("%dx%d", width, height)})
	}
	return d
}

// unixOrZero returns t in Unix seconds, or 0 for the zero time.
func unixOrZero(t time.Time) int64 {
	if t.IsZero() {
		return 0
	}
	return t.Unix()
}
