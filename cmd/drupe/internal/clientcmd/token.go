package clientcmd

import (
	"errors"
	"fmt"
	"time"

	"github.com/alecthomas/kong"

	"github.com/drupe-cache/drupe/cmd/drupe/internal/config"
	"github.com/drupe-cache/drupe/cmd/drupe/internal/console"
	"github.com/drupe-cache/drupe/internal/signed"
)

// Token is "drupe token", which prints an Authorization value and sends nothing.
type Token struct {
	Verb   string      `arg:"" enum:"upload,delete,get,list,media" help:"What it permits: upload (which mirror takes too), delete, get, list or media."`
	Blob   *string     `arg:"" optional:"" name:"hash" help:"The blob's SHA-256 or URL. get may do without, and list takes none."`
	TTL    lifetime    `placeholder:"TIME" default:"5m" help:"How long it is good for. Unset: 5m."`
	Client clientFlags `embed:""`
}

// Help returns the details and examples that kong prints for --help.
func (*Token) Help() string {
	return `The token is good on one server, and whoever has it can use it until it ends. Nothing is sent.

Examples:

	H=$(sha256sum photo.jpg | cut -c1-64)
	curl -H "Authorization: $(drupe token upload $H)" -T photo.jpg http://127.0.0.1:3000/upload
	drupe token list --server blossom.example.com --ttl 1h

` + clientHelp
}

// Run signs a token with the user's key, and prints it.
func (c *Token) Run(command *kong.Context, p console.Process, flags config.Flags) error {
	return c.Client.run(command, p, flags, func(s *session) error {
		grant, err := c.grant(s)
		if err != nil {
			return err
		}
		key, err := s.requireKey()
		if err != nil {
			return err
		}
		now := time.Now()
		token, err := key.Sign(grant, now)
		if err != nil {
			return err
		}
		return s.printResult(token, struct {
			Authorization string `json:"authorization"`
			Host          string `json:"host"`
			Expiration    int64  `json:"expiration"`
		}{token, grant.Host, now.Add(grant.Life).Unix()})
	})
}

// grant returns what the token is to permit. It fails if the verb needs a hash and has none, or the
// reverse.
func (c *Token) grant(s *session) (signed.Grant, error) {
	grant := signed.Grant{Verb: c.Verb, Host: s.server.Host(), Life: time.Duration(c.TTL)}
	switch {
	case c.Blob == nil && (c.Verb == "list" || c.Verb == "get"):
		return grant, nil
	case c.Blob == nil:
		return grant, console.UsageError{Err: fmt.Errorf("servers take a token to %s only if it names the blob; add the hash that sha256sum prints: drupe token %[1]s HASH", c.Verb)}
	case c.Verb == "list":
		return grant, console.UsageError{Err: errors.New("a token to list names no blob; leave the hash out")}
	}
	refs, err := parseRefs(requireHash, *c.Blob)
	if err != nil {
		return grant, err
	}
	// The URL of a blob to store is where it comes from, and not where the token goes.
	if grant.Hashes = []string{refs[0].Hash}; c.Verb == "get" || c.Verb == "delete" {
		grant.Host = s.serverOf(refs[0]).Host()
	}
	return grant, nil
}
