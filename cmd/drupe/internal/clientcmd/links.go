package clientcmd

import (
	"fmt"
	"slices"
	"strings"

	"github.com/alecthomas/kong"

	"github.com/drupe-cache/drupe/cmd/drupe/internal/console"
	"github.com/drupe-cache/drupe/internal/client"
	"github.com/drupe-cache/drupe/internal/secretkey"
	"github.com/drupe-cache/drupe/internal/shareformat"
)

// This file has the helpers of the commands that take private links.

// HasKeyAsFlag reports whether args have a private link without its key, and a link's key that begins
// with a hyphen. One key in 64 does, and the parser takes it for a flag.
func HasKeyAsFlag(args []string) bool {
	lacksKey := func(arg string) bool {
		link, err := client.ParseLink(arg)
		return err == nil && link.Key == nil
	}
	looksLikeFlag := func(arg string) bool { return isLinkKey(arg) && strings.HasPrefix(arg, "-") }
	return slices.ContainsFunc(args, lacksKey) && slices.ContainsFunc(args, looksLikeFlag)
}

// HideLinkKeys replaces in message each of args that may be a link's key.
func HideLinkKeys(message string, args []string) string {
	for _, arg := range args {
		if isLinkKey(arg) {
			message = strings.ReplaceAll(message, arg, "[hidden]")
		}
	}
	return message
}

func isLinkKey(text string) bool {
	_, ok := shareformat.ParseKey(text)
	return ok
}

// ticketText is the value of --resume.
type ticketText string

// Decode takes the next argument. A ticket may begin with a hyphen, which kong would take for a flag.
func (t *ticketText) Decode(ctx *kong.DecodeContext) error {
	if _, isTicket := shareformat.ParseSecret(ctx.Scan.Peek().String()); isTicket {
		*t = ticketText(ctx.Scan.Pop().String())
		return nil
	}
	return ctx.Scan.PopValueInto("ticket", t)
}

// parseLinks parses arguments that are private links, and returns a usage error for the first bad
// one.
func parseLinks(arguments []string) ([]client.Link, error) {
	links := make([]client.Link, len(arguments))
	for i, argument := range arguments {
		var err error
		if links[i], err = client.ParseLink(argument); err != nil {
			return nil, console.UsageError{Err: fmt.Errorf("%s %w", describeArgument(i, len(arguments), "the link given"), err)}
		}
	}
	return links, nil
}

// withServer returns link with the server to send its requests to. That is the session's server if
// --server was given or the link is on that server, and otherwise the link's own.
func (s *session) withServer(link client.Link) client.Link {
	if s.hasServerFlag() || s.server.Has(link.URL()) {
		link.Server = s.server
	}
	return link
}

// receiptFor derives the receipt, the secret that proves who created a share, from the creator's
// key and the link's key. So the creator need keep only their own key and the whole link.
func receiptFor(creator *secretkey.Key, key shareformat.Key) shareformat.Secret {
	return creator.Derive("drupe share 1 receipt " + key.Text())
}

// manageShare inspects or revokes a private link. It sends the receipt if the link includes its key
// and was created with the user's key, and otherwise signs the request.
func (s *session) manageShare(action client.Action, link client.Link) (shareformat.Status, error) {
	if s.key != nil && link.Key != nil {
		if receipt := receiptFor(s.key, *link.Key); shareformat.IDOf(receipt) == link.ID {
			return s.client.ManageShare(s.ctx, action, s.withServer(link), &receipt)
		}
	}
	return s.client.ManageShare(s.ctx, action, s.withServer(link), nil)
}
