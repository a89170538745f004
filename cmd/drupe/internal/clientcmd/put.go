package clientcmd

import (
	"cmp"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"time"

	"github.com/alecthomas/kong"

	"github.com/drupe-cache/drupe/cmd/drupe/internal/config"
	"github.com/drupe-cache/drupe/cmd/drupe/internal/console"
	"github.com/drupe-cache/drupe/internal/client"
	"github.com/drupe-cache/drupe/internal/media"
)

// Put is "drupe put", which uploads files.
type Put struct {
	Files  []exactPath `arg:"" name:"file" help:"A file, or - for standard input."`
	TTL    lifetime    `placeholder:"TIME" help:"Ask the server to drop them after this long, such as 30m, 12h, 7d or 2w."`
	Type   string      `placeholder:"TYPE" help:"Their media type. Unset, it is told from each file's bytes and name."`
	Client clientFlags `embed:""`
}

// Help returns the details and examples that kong prints for --help.
func (*Put) Help() string {
	return `A large file goes in chunks if the server takes them. If it is cut off, the same command sends only the rest.

Examples:

	drupe put photo.jpg
	drupe put --ttl 7d --server blossom.example.com *.png
	tar cz notes | drupe put -

` + clientHelp
}

// Validate rejects a second "-", and a --type that is not a media type.
func (c *Put) Validate() error {
	if first := slices.Index(c.Files, standardStream); first >= 0 && slices.Contains(c.Files[first+1:], standardStream) {
		return errors.New("standard input (-) can be read only once")
	}
	if c.Type != "" && c.Type != media.UnknownType && media.SpecificType(c.Type) == "" {
		return errors.New("--type takes a media type such as image/png")
	}
	return nil
}

// Run uploads each file in turn, and goes on after one fails.
func (c *Put) Run(command *kong.Context, p console.Process, flags config.Flags) error {
	return c.Client.run(command, p, flags, func(s *session) error {
		// Report a bad key before any input is read, since a pipe cannot be read again.
		if s.keyErr != nil {
			return s.keyErr
		}
		return forEach(s, c.Files, func(path exactPath) error { return c.put(s, string(path)) })
	})
}

// put hashes and uploads one file, or standard input, and prints the result.
func (c *Put) put(s *session, path string) error {
	file, err := openInput(s, path)
	if err != nil {
		return err
	}
	defer file.Close()
	name := filepath.Base(path)
	blob, err := client.ReadBlob(s.ctx, file, name, s.bar.Callback("hashing "+name))
	if err != nil {
		return err
	}
	if path == standardStream && blob.Size == 0 {
		s.notice("warning: standard input was empty; did the command before this one fail?")
	}
	if c.Type != "" {
		blob.Type = cmp.Or(media.SpecificType(c.Type), media.UnknownType)
	}
	return s.sendAndPrint(path, c.TTL, func(ttl time.Duration) (client.Descriptor, error) {
		return s.client.Upload(s.ctx, blob, ttl, s.bar.Callback("sending "+name))
	})
}

// sendAndPrint runs an upload or a mirror through send, and prints the blob's URL. It warns if the
// server did not confirm the requested lifetime, or shortened or lengthened it.
func (s *session) sendAndPrint(input string, requested lifetime, send func(ttl time.Duration) (client.Descriptor, error)) error {
	const slack = 5 * time.Second
	ttl, began := time.Duration(requested), time.Now()
	d, err := send(ttl)
	if err != nil {
		return err
	}
	switch end := time.Unix(d.Expiration, 0); {
	case ttl == 0:
	case d.Expiration == 0:
		s.notice(fmt.Sprintf("warning: %s: the server did not confirm --ttl, and may keep the blob; drupe rm removes it", input))
	case end.Before(began.Add(ttl - slack)):
		s.notice(fmt.Sprintf("warning: %s: the server shortened --ttl, and keeps the blob only until %s", input, utcTime(d.Expiration)))
	case end.After(time.Now().Add(ttl + slack)):
		s.notice(fmt.Sprintf("warning: %s: the server keeps the blob longer than --ttl, until %s; drupe rm removes it", input, utcTime(d.Expiration)))
	}
	return s.printResult(d.URL, struct {
		Input string `json:"input"`
		client.Descriptor
	}{input, d})
}
