package client

import (
	"cmp"
	"encoding/json"
	"fmt"
	"net/url"
	"strconv"
	"strings"

	"github.com/drupe-cache/drupe/internal/hex32"
	"github.com/drupe-cache/drupe/internal/mediatype"
)

const (
	maxDescriptorBytes = 1 << 20
	maxURLLength       = 4096
	// latestTime is the end of the year 9999. A later one is in milliseconds.
	latestTime = 253402300799
)

// Descriptor is what a server says of a blob. Its texts are printable ASCII, and its times Unix seconds.
type Descriptor struct {
	URL        string `json:"url"`
	SHA256     string `json:"sha256"`
	Size       int64  `json:"size"`
	Type       string `json:"type"`
	Uploaded   int64  `json:"uploaded"`
	Expiration int64  `json:"expiration,omitempty"`
}

// looseNumber takes the fractions and strings that some servers send, and is 0 for anything else.
type looseNumber int64

func (n *looseNumber) UnmarshalJSON(text []byte) error {
	if number, err := strconv.ParseFloat(strings.Trim(string(text), `"`), 64); err == nil && number > 0 && number < 1<<62 {
		*n = looseNumber(number)
	}
	return nil
}

func (n looseNumber) seconds() int64 {
	if n > latestTime {
		n /= 1000
	}
	return int64(min(n, latestTime))
}

// parseDescriptor needs only the hash, and makes up for a URL that is missing or unfit to print.
func (s Server) parseDescriptor(text []byte) (Descriptor, bool) {
	var said struct {
		URL, SHA256, Type                   string
		Size, Uploaded, Created, Expiration looseNumber
	}
	err := json.Unmarshal(text, &said)
	if _, ok := hex32.Parse(said.SHA256); err != nil || !ok {
		return Descriptor{}, false
	}
	d := Descriptor{
		SHA256: strings.ToLower(said.SHA256), Size: int64(said.Size), Type: cmp.Or(mediatype.Specific(said.Type), mediatype.Unknown),
		Uploaded: cmp.Or(said.Uploaded, said.Created).seconds(), Expiration: said.Expiration.seconds(),
	}
	if d.URL = said.URL; !isPrintableURL(d.URL) {
		d.URL = s.urlOf(d.SHA256, d.Type)
	}
	return d, true
}

func (s Server) urlOf(hash, mediaType string) string {
	return Server{URL: cmp.Or(s.Public, s.URL)}.at(hash + "." + mediatype.Extension(mediaType)).String()
}

func isPrintableURL(text string) bool {
	u, err := url.Parse(text)
	return err == nil && (u.Scheme == "http" || u.Scheme == "https") && u.Host != "" && u.User == nil &&
		len(text) <= maxURLLength && !strings.ContainsFunc(text, func(r rune) bool { return r <= ' ' || r > '~' })
}

// confirm reads the answer to an upload or a mirror, which must be about the blob that was meant.
func (s Server) confirm(answer []byte, hash string) (Descriptor, error) {
	d, ok := s.parseDescriptor(answer)
	if !ok {
		return d, fmt.Errorf("%s %w: it sent no blob descriptor", originOf(s.URL), ErrNotBlossom)
	}
	if d.SHA256 != hash {
		return Descriptor{}, fmt.Errorf("%w: %s says that it stored %s, not %s", ErrMismatch, originOf(s.URL), d.SHA256, hash)
	}
	return d, nil
}
