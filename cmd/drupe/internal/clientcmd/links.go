package clientcmd

import (
	"fmt"

	"github.com/drupe-cache/drupe/cmd/drupe/internal/console"
	"github.com/drupe-cache/drupe/internal/client"
	"github.com/drupe-cache/drupe/internal/secretkey"
	"github.com/drupe-cache/drupe/internal/shareformat"
)

// What the commands that take private links have in common.

func parseLinks(arguments []string) ([]client.Link, error) {
	links := make([]client.Link, len(arguments))
	for i, argument := range arguments {
		var err error
		if links[i], err = client.ParseLink(argument); err != nil {
			return nil, console.UsageError{Err: fmt.Errorf("%s %w", nameArgument(i, len(arguments), "the link given"), err)}
		}
	}
	return links, nil
}

// reach gives a link the server that is to be asked about it.
func (s *session) reach(link client.Link) client.Link {
	if s.serverFlagged() || s.server.Has(link.URL()) {
		link.Server = s.server
	}
	return link
}

// receiptFor can be worked out again from the link, so a maker has nothing to keep but their key.
func receiptFor(maker *secretkey.Key, key shareformat.Key) shareformat.Secret {
	return maker.Derive("drupe share 1 receipt " + key.Text())
}

func (s *session) manage(action client.Action, link client.Link) (shareformat.Status, error) {
	if s.key != nil && link.Key != nil {
		if receipt := receiptFor(s.key, *link.Key); shareformat.IDOf(receipt) == link.ID {
			return s.client.Manage(s.ctx, action, s.reach(link), &receipt)
		}
	}
	return s.client.Manage(s.ctx, action, s.reach(link), nil)
}
