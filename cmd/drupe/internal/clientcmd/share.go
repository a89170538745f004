package clientcmd

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/alecthomas/kong"

	"github.com/drupe-cache/drupe/cmd/drupe/internal/config"
	"github.com/drupe-cache/drupe/cmd/drupe/internal/console"
	"github.com/drupe-cache/drupe/internal/client"
	"github.com/drupe-cache/drupe/internal/shareformat"
)

// Share is "drupe share", which creates a private link or, with --status, inspects links.
type Share struct {
	Files      []exactPath    `arg:"" name:"file" help:"A file, or - for standard input. Several go as one zip."`
	TTL        lifetime       `placeholder:"TIME" help:"How long the link lasts, such as 30m, 12h or 7d. Unset: a day, or the server's limit if that is less."`
	Downloads  int            `placeholder:"N" default:"1" help:"How often it can be opened. Unset: once."`
	Passphrase passphraseFlag `help:"Ask for a passphrase, or take it from DRUPE_PASSPHRASE. The reader needs it beside the link."`
	QR         bool           `name:"qr" help:"Also draw the link as a QR code, on standard error."`
	Status     bool           `help:"Make no link, but say whether and when the links given were opened."`
	Client     clientFlags    `embed:""`
}

// Help returns the details and examples that kong prints for --help.
func (*Share) Help() string {
	return `All is encrypted here, and the key is in the link alone. drupe get LINK or a browser opens it, and drupe rm LINK revokes it. The server must be a Drupe with FEATURE_SHARE_ENABLED.

Examples:

	drupe share report.pdf
	drupe share --ttl 1h --downloads 3 --passphrase *.jpg
	pass show wifi | drupe share - --qr
	drupe share --status LINK

` + clientHelp
}

// Validate rejects stdin together with files, a --downloads out of range, and --status with the
// flags of a new link.
func (c *Share) Validate() error {
	switch {
	case len(c.Files) > 1 && slices.Contains(c.Files, standardStream):
		return errors.New("standard input (-) cannot go together with files")
	case c.Downloads < 1 || c.Downloads > shareformat.MaxDownloads:
		return fmt.Errorf("--downloads takes 1 to %d", shareformat.MaxDownloads)
	case c.Status && (c.TTL != 0 || c.Downloads != 1 || bool(c.Passphrase) || c.QR):
		return errors.New("--status only asks; a link's terms cannot be changed once it is made")
	}
	return nil
}

// Run creates one link for all the files or, with --status, prints the status of each link given.
func (c *Share) Run(command *kong.Context, p console.Process, flags config.Flags) error {
	arguments := make([]string, len(c.Files))
	for i, file := range c.Files {
		arguments[i] = string(file)
	}
	switch {
	case c.Status:
		return c.Client.run(command, p, flags, func(s *session) error { return s.showStatuses(arguments) }, arguments...)
	case slices.ContainsFunc(arguments, client.IsLink):
		return console.UsageError{Err: errors.New("that is a private link; drupe get opens it, and drupe share --status says whether it was opened")}
	}
	return c.Client.run(command, p, flags, func(s *session) error { return c.share(s, arguments) })
}

// share encrypts and uploads the files as one share, and prints its link.
func (c *Share) share(s *session, paths []string) error {
	// Report a bad key before any input is read, since a pipe cannot be read again.
	key, err := s.requireKey()
	if err != nil {
		return err
	}
	if err := checkPayloadPaths(paths); err != nil {
		if c.Passphrase {
			s.notice("--passphrase takes no value; it asks, or reads " + passphraseVariable)
		}
		return err
	}
	offer := client.ShareOptions{Key: shareformat.NewKey(), Lifetime: time.Duration(c.TTL), Downloads: c.Downloads}
	offer.Receipt = receiptFor(key, offer.Key)
	if c.Passphrase {
		if offer.Passphrase, err = s.newPassphrase(paths[0] != standardStream); err != nil {
			return err
		}
	} else if s.Getenv(passphraseVariable) != "" {
		s.notice("warning: " + passphraseVariable + " is set, but without --passphrase this link has none")
	}
	var status shareformat.Status
	err = s.runBlocking(func() error { // a pipe may be silent for ever
		p, err := openPayload(s, paths)
		if err != nil {
			return err
		}
		defer p.close()
		offer.Label, offer.Content, offer.Size = p.label, p.content, p.size
		status, err = s.client.Share(s.ctx, offer, s.bar.Callback("sending"))
		return err
	})
	if err != nil {
		return err
	}
	if err := s.printResult(status.URL, status); err != nil || !c.QR {
		return err
	}
	return drawQR(s.Stderr, status.URL)
}

// showStatuses prints the status of each private link.
func (s *session) showStatuses(arguments []string) error {
	links, err := parseLinks(arguments)
	if err != nil {
		return err
	}
	return forEach(s, links, func(link client.Link) error {
		status, err := s.manageShare(client.Inspecting, link)
		if err != nil {
			return err
		}
		return s.printResult(console.Printable(describeStatus(link, status)), status)
	})
}

// describeStatus returns a line that gives a link's state and when it was opened.
func describeStatus(link client.Link, status shareformat.Status) string {
	state := string(status.State) + " since " + utcTime(status.Ended)
	if status.State == shareformat.Open {
		state = fmt.Sprintf("open until %s, with %d of %d downloads left", utcTime(status.Expires), status.DownloadsLeft, status.Downloads)
	}
	return fmt.Sprintf("%s: %s; %s", link, state, describeOpenings(status))
}

// describeOpenings returns a phrase that lists the times at which a link was opened.
func describeOpenings(status shareformat.Status) string {
	if len(status.Opened) == 0 {
		return "no one has opened it"
	}
	times := make([]string, len(status.Opened))
	for i, at := range status.Opened {
		times[i] = utcTime(at)
	}
	return "opened at " + strings.Join(times, ", ")
}
