package client

import (
	"cmp"
	"encoding/json"
	"fmt"
	"net/url"
	"strconv"
	"strings"

	"github.com/drupe-cache/drupe/internal/hex32"
	"github.com/drupe-cache/drupe/internal/media"
)

const (
	maxDescriptorBytes = 1 << 20
	maxURLLength       = 4096
	// latestTime is the end of the year 9999 in Unix seconds. A larger time is taken to be in
	// milliseconds.
	latestTime = 253402300799
)

// Descriptor is a server's description of a blob (BUD-02). Its texts are printable ASCII, and its
// times are Unix seconds.
type Descriptor struct {
	URL        string `json:"url"`
	SHA256     string `json:"sha256"`
	Size       int64  `json:"size"`
	Type       string `json:"type"`
	Uploaded   int64  `json:"uploaded"`
	Expiration int64  `json:"expiration,omitempty"`
}

// lenientNumber is a positive integer in JSON that may also come as a fraction or a string, as some
// servers send it. Any other value gives 0.
type lenientNumber int64

func (n *lenientNumber) UnmarshalJSON(text []byte) error {
	if number, err := strconv.ParseFloat(strings.Trim(string(text), `"`), 64); err == nil && number > 0 && number < 1<<62 {
		*n = lenientNumber(number)
	}
	return nil
}

// seconds returns the number as a time in Unix seconds, and converts one that is in milliseconds.
func (n lenientNumber) seconds() int64 {
	if n > latestTime {
		n /= 1000
	}
	return int64(min(n, latestTime))
}

// parseDescriptor parses a blob descriptor, and returns false unless it is JSON with a valid hash.
// It replaces a URL that is missing or unsafe to print with one on this server.
func (s Server) parseDescriptor(text []byte) (Descriptor, bool) {
	var reported struct {
		URL, SHA256, Type                   string
		Size, Uploaded, Created, Expiration lenientNumber
	}
	err := json.Unmarshal(text, &reported)
	if _, ok := hex32.Parse(reported.SHA256); err != nil || !ok {
		return Descriptor{}, false
	}
	d := Descriptor{
		SHA256: strings.ToLower(reported.SHA256), Size: int64(reported.Size), Type: cmp.Or(media.SpecificType(reported.Type), media.UnknownType),
		Uploaded: cmp.Or(reported.Uploaded, reported.Created).seconds(), Expiration: reported.Expiration.seconds(),
	}
	if d.URL = reported.URL; !isPrintableURL(d.URL) {
		d.URL = s.blobURL(d.SHA256, d.Type)
	}
	return d, true
}

// blobURL returns a blob's public URL on this server, with the extension for its media type.
func (s Server) blobURL(hash, mediaType string) string {
	return Server{URL: cmp.Or(s.Public, s.URL)}.urlFor(hash + "." + media.Extension(mediaType)).String()
}

// isPrintableURL reports whether text is an http or https URL that is safe to show: visible
// ASCII, no longer than maxURLLength, and with no user or password.
func isPrintableURL(text string) bool {
	u, err := url.Parse(text)
	return err == nil && (u.Scheme == "http" || u.Scheme == "https") && u.Host != "" && u.User == nil &&
		len(text) <= maxURLLength && !strings.ContainsFunc(text, func(r rune) bool { return r <= ' ' || r > '~' })
}

// checkDescriptor parses the response to an upload or a mirror. It returns ErrNotBlossom if that is
// no descriptor, and ErrMismatch if it describes another blob than hash.
func (s Server) checkDescriptor(answer []byte, hash string) (Descriptor, error) {
	d, ok := s.parseDescriptor(answer)
	if !ok {
		return d, fmt.Errorf("%s %w: it sent no blob descriptor", originOf(s.URL), ErrNotBlossom)
	}
	if d.SHA256 != hash {
		return Descriptor{}, fmt.Errorf("%w: %s says that it stored %s, not %s", ErrMismatch, originOf(s.URL), d.SHA256, hash)
	}
	return d, nil
}
