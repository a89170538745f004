package main

import (
	"github.com/alecthomas/kong"

	"github.com/drupe-cache/drupe/internal/client"
)

type rmCommand struct {
	Blobs  []string    `arg:"" name:"blob" help:"A URL, a SHA-256, or a blossom: URI."`
	Client clientFlags `embed:""`
}

func (*rmCommand) Help() string {
	return `A URL is deleted from the server that it names, unless --server is given. A hash or a URI is deleted from your server. A blob that others have uploaded too may stay for them.

Examples:

	drupe rm https://blossom.example.com/HASH.jpg
	drupe rm HASH HASH

` + clientHelp
}

func (c *rmCommand) Run(command *kong.Context, p process, flags flagTexts) error {
	return c.Client.run(command, p, flags, func(s *session) error {
		refs, err := parseRefs(needHash, c.Blobs...)
		if err != nil {
			return err
		}
		if s.keyErr != nil {
			return s.keyErr
		}
		return each(s, refs, func(ref client.Ref) error {
			server := s.serverOf(ref)
			if err := s.client.Delete(s.ctx, server, ref.Hash); err != nil {
				return err
			}
			return s.result("", struct {
				Input  string `json:"input"`
				SHA256 string `json:"sha256"`
				Server string `json:"server"`
			}{ref.String(), ref.Hash, server.URL.String()})
		})
	}, c.Blobs...)
}
