package clientcmd

import (
	"cmp"
	"errors"

	"github.com/alecthomas/kong"

	"github.com/drupe-cache/drupe/cmd/drupe/internal/config"
	"github.com/drupe-cache/drupe/cmd/drupe/internal/console"
	"github.com/drupe-cache/drupe/internal/client"
	"github.com/drupe-cache/drupe/internal/media"
)

// Get is "drupe get", which downloads a blob or opens a private link.
type Get struct {
	Blob   string      `arg:"" help:"A URL, a SHA-256, a blossom: URI, or a private link."`
	Output exactPath   `short:"o" placeholder:"PATH" help:"A file to write or replace, a folder to save in, or - for standard output. Unset: this folder."`
	Resume ticketText  `placeholder:"TICKET" help:"Get a private link's download again, after a failure that printed this."`
	Client clientFlags `embed:""`
}

// Help returns the details and examples that kong prints for --help.
func (*Get) Help() string {
	return `Nothing is saved or printed until all of it has hashed to its name. In a folder the file is named <hash>.<ext>, and replaces nothing. Its path is printed.

A private link is used up by this. Its file keeps its name, with a number if that is taken, and a text goes to standard output. A passphrase is asked for, or taken from DRUPE_PASSPHRASE.

Examples:

	drupe get https://blossom.example.com/HASH.jpg -o photo.jpg
	drupe get HASH -o - | tar xz
	drupe get 'blossom:HASH.pdf?xs=blossom.example.com'
	drupe get 'https://blossom.example.com/s/ID#KEY'

A key is used only if the server asks for one. ` + clientHelp
}

// Validate rejects --json with -o -, and --resume for anything but a private link.
func (c *Get) Validate() error {
	if c.Output == standardStream && c.Client.JSON {
		return errors.New("--json and -o - both need standard output; give -o a file")
	}
	if c.Resume != "" && !client.IsLink(c.Blob) {
		return errors.New("--resume is for private links; a blob can simply be asked for again")
	}
	return nil
}

// Run opens the argument if it is a private link, and otherwise downloads the blob that it names.
func (c *Get) Run(command *kong.Context, p console.Process, flags config.Flags) error {
	return c.Client.run(command, p, flags, func(s *session) error {
		if client.IsLink(c.Blob) {
			return c.getLink(s)
		}
		refs, err := parseRefs(requireHash, c.Blob)
		if err != nil {
			return err
		}
		return forEach(s, refs, func(ref client.Ref) error { return c.getBlob(s, ref) })
	}, c.Blob)
}

// getBlob downloads and verifies one blob, moves it to the output, and prints its path unless the
// output is stdout.
func (c *Get) getBlob(s *session, ref client.Ref) error {
	to, err := openDestination(s, string(c.Output))
	if err != nil {
		return err
	}
	got, err := s.client.Download(s.ctx, ref, ref.URL == nil || s.hasServerFlag(), to.scratch(), s.bar.Callback("getting "+ref.Hash[:8]))
	s.bar.Clear()
	path := ""
	if err == nil {
		path, err = to.commit(ref.Hash + cmp.Or(ref.Extension, "."+media.Extension(got.Type)))
	}
	if to.discard(); err != nil || path == standardStream {
		return err
	}
	return s.printResult(path, struct {
		Path   string `json:"path"`
		SHA256 string `json:"sha256"`
		Size   int64  `json:"size"`
		Type   string `json:"type"`
		Server string `json:"server"`
	}{path, got.Hash, got.Size, cmp.Or(got.Type, media.UnknownType), got.Origin})
}
