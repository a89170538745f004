package clientcmd

import (
	"errors"
	"time"

	"github.com/alecthomas/kong"

	"github.com/drupe-cache/drupe/cmd/drupe/internal/config"
	"github.com/drupe-cache/drupe/cmd/drupe/internal/console"
	"github.com/drupe-cache/drupe/internal/client"
)

// Mirror is "drupe mirror", which has the server copy blobs from other servers.
type Mirror struct {
	Sources []string    `arg:"" name:"url" help:"A URL, or a blossom: URI that names servers or authors."`
	TTL     lifetime    `placeholder:"TIME" help:"Ask the server to drop the copies after this long, such as 30m, 12h, 7d or 2w."`
	Client  clientFlags `embed:""`
}

// Help returns the details and examples that kong prints for --help.
func (*Mirror) Help() string {
	return `The server does the fetching. A URL with no hash in it is first read from here, to learn the hash.

Examples:

	drupe mirror https://blossom.example.com/HASH.jpg
	drupe mirror --server backup.example.com --ttl 2w https://example.com/logo.png

` + clientHelp
}

// Run mirrors each source in turn, and goes on after one fails.
func (c *Mirror) Run(command *kong.Context, p console.Process, flags config.Flags) error {
	return c.Client.run(command, p, flags, func(s *session) error {
		refs, err := parseRefs(requireSource, c.Sources...)
		if err != nil {
			return err
		}
		if s.keyErr != nil {
			return s.keyErr
		}
		return forEach(s, refs, func(ref client.Ref) error {
			return s.sendAndPrint(ref.String(), c.TTL, func(ttl time.Duration) (client.Descriptor, error) {
				return s.client.Mirror(s.ctx, ref, ttl, s.bar.Callback("hashing the source"))
			})
		})
	})
}

// requireSource is a check for parseRefs that rejects a reference with no URL, server or author.
func requireSource(ref client.Ref) error {
	if !ref.HasSource() {
		return errors.New("does not say where the blob is; give its URL, or a blossom: URI with xs or as")
	}
	return nil
}
