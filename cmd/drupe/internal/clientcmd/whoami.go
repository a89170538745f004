package clientcmd

import (
	"encoding/hex"

	"github.com/alecthomas/kong"

	"github.com/drupe-cache/drupe/cmd/drupe/internal/config"
	"github.com/drupe-cache/drupe/cmd/drupe/internal/console"
)

// Whoami is "drupe whoami", which prints the user's public key.
type Whoami struct {
	JSON bool `help:"Print a JSON object, with the key in hex too."`
}

// Help returns the details and examples that kong prints for --help.
func (*Whoami) Help() string {
	return `Example, for a server that only you may upload to:

	ALLOWED_NPUBS=$(drupe whoami) drupe serve

` + clientHelp
}

// Run prints the user's npub, and creates a key if there is none.
func (c *Whoami) Run(command *kong.Context, p console.Process, flags config.Flags) error {
	return runClient(command, p, flags, c.JSON, func(s *session) error {
		key, err := s.requireKey()
		if err != nil {
			return err
		}
		public := key.Public()
		return s.printResult(key.String(), struct {
			Npub   string `json:"npub"`
			Pubkey string `json:"pubkey"`
		}{key.String(), hex.EncodeToString(public[:])})
	})
}
