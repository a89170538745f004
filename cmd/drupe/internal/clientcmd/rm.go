package clientcmd

import (
	"fmt"

	"github.com/alecthomas/kong"

	"github.com/drupe-cache/drupe/cmd/drupe/internal/config"
	"github.com/drupe-cache/drupe/cmd/drupe/internal/console"
	"github.com/drupe-cache/drupe/internal/client"
)

// Rm is "drupe rm", which deletes blobs or revokes private links.
type Rm struct {
	Blobs  []string    `arg:"" name:"blob" help:"A URL, a SHA-256, a blossom: URI, or a private link."`
	Client clientFlags `embed:""`
}

// Help returns the details and examples that kong prints for --help.
func (*Rm) Help() string {
	return `A URL is deleted from the server that it names, unless --server is given. A hash or a URI is deleted from your server. A blob that others have uploaded too may stay for them. An admin who did not upload it removes it for everyone. A private link is revoked, for its maker or an admin.

Examples:

	drupe rm https://blossom.example.com/HASH.jpg
	drupe rm HASH HASH
	drupe rm 'https://blossom.example.com/s/ID#KEY'

` + clientHelp
}

// Run revokes links if the first argument is a private link, and otherwise deletes blobs. It goes
// on after one fails.
func (c *Rm) Run(command *kong.Context, p console.Process, flags config.Flags) error {
	return c.Client.run(command, p, flags, func(s *session) error {
		if client.IsLink(c.Blobs[0]) {
			return s.revoke(c.Blobs)
		}
		refs, err := parseRefs(requireHash, c.Blobs...)
		if err != nil {
			return err
		}
		if s.keyErr != nil {
			return s.keyErr
		}
		// A blob that is named twice is deleted once, since an admin's second delete would remove it
		// for everyone.
		results := map[string]error{}
		return forEach(s, refs, func(ref client.Ref) error {
			server := s.serverOf(ref)
			target := server.URL.JoinPath(ref.Hash).String()
			if _, sent := results[target]; !sent {
				results[target] = s.deleteBlob(server, ref.Hash)
			}
			if err := results[target]; err != nil {
				return err
			}
			return s.printResult("", struct {
				Input  string `json:"input"`
				SHA256 string `json:"sha256"`
				Server string `json:"server"`
			}{ref.String(), ref.Hash, server.URL.String()})
		})
	}, c.Blobs...)
}

// deleteBlob deletes a blob, and says so if that concerns other keys' uploads of it.
func (s *session) deleteBlob(server client.Server, hash string) error {
	deletion, err := s.client.Delete(s.ctx, server, hash)
	switch deletion {
	case client.HeldByOthers:
		s.notice(hash + ": only your claim was dropped; others still hold the blob")
	case client.RemovedForEveryone:
		s.notice(hash + ": you had no claim, so as an admin you have removed the blob for everyone")
	case client.Deleted:
	}
	return err
}

// revoke revokes each private link, and warns of any that had been opened already.
func (s *session) revoke(arguments []string) error {
	links, err := parseLinks(arguments)
	if err != nil {
		return err
	}
	return forEach(s, links, func(link client.Link) error {
		status, err := s.manageShare(client.Revoking, link)
		if err != nil {
			return err
		}
		if len(status.Opened) > 0 {
			s.notice(fmt.Sprintf("warning: %s is revoked, but was %s", link, describeOpenings(status)))
		}
		return s.printResult("", status)
	})
}
