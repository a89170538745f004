package clientcmd

import (
	"bytes"
	"errors"
	"fmt"
	"time"

	"github.com/alecthomas/kong"

	"github.com/drupe-cache/drupe/cmd/drupe/internal/config"
	"github.com/drupe-cache/drupe/cmd/drupe/internal/console"
	"github.com/drupe-cache/drupe/internal/bytesize"
	"github.com/drupe-cache/drupe/internal/client"
	"github.com/drupe-cache/drupe/internal/media"
	"github.com/drupe-cache/drupe/internal/pubkey"
)

// tableRow is the format of a row on a terminal. Its widths are fixed, so that each page can be
// printed as it arrives.
const tableRow = "%10s  %-24s  %-16s  %-16s  %s\n"

// Ls is "drupe ls", which lists blobs.
type Ls struct {
	Owner  *string     `arg:"" optional:"" name:"npub" help:"Whose blobs to list, as npub or hex. Unset: yours."`
	All    bool        `help:"List every blob on the server, if it allows that."`
	Client clientFlags `embed:""`
}

// Help returns the details and examples that kong prints for --help.
func (*Ls) Help() string {
	return `A terminal gets a table. A pipe gets these columns, with tabs between them: hash, bytes, type, uploaded, expires, URL.

Examples:

	drupe ls
	drupe ls --server blossom.example.com npub1...
	drupe ls | cut -f1 | xargs drupe rm

` + clientHelp
}

// Validate rejects a key together with --all.
func (c *Ls) Validate() error {
	if c.All && c.Owner != nil {
		return errors.New("give a key or --all, not both")
	}
	return nil
}

// Run prints each page of the list as it arrives: as JSON, as a table on a terminal, or with tabs.
func (c *Ls) Run(command *kong.Context, p console.Process, flags config.Flags) error {
	return c.Client.run(command, p, flags, func(s *session) error {
		owner, err := c.ownerKey(s)
		if err != nil {
			return err
		}
		table, listed := !s.json && console.IsTerminal(s.Stdout), 0
		err = s.client.List(s.ctx, owner, func(page []client.Descriptor) error {
			var text bytes.Buffer
			for _, d := range page {
				switch listed++; {
				case s.json:
					text.Write(jsonLine(d))
				case table:
					writeTableRow(&text, d, listed == 1)
				default:
					fmt.Fprintf(&text, "%s\t%d\t%s\t%s\t%s\t%s\n", d.SHA256, d.Size, media.Essence(d.Type), utcTime(d.Uploaded), utcTime(d.Expiration), d.URL)
				}
			}
			return s.write(text.Bytes())
		})
		if err == nil && table && listed == 0 {
			s.notice(fmt.Sprintf("no blobs on %s; drupe put FILE adds one", s.server.URL))
		}
		return err
	})
}

// ownerKey returns the public key whose blobs to list: the one given, or else the user's. It
// returns nil for --all.
func (c *Ls) ownerKey(s *session) (*[32]byte, error) {
	switch {
	case c.All:
		return nil, nil
	case c.Owner != nil:
		owner, err := pubkey.Parse(*c.Owner)
		if err != nil {
			return nil, console.UsageError{Err: fmt.Errorf("the key given %w (see drupe ls --help)", err)}
		}
		return &owner, nil
	}
	key, err := s.requireKey()
	if err != nil {
		return nil, err
	}
	return new(key.Public()), nil
}

// writeTableRow appends a blob's row to text, after the heading if the row is the first.
func writeTableRow(text *bytes.Buffer, d client.Descriptor, first bool) {
	if first {
		fmt.Fprintf(text, tableRow, "SIZE", "TYPE", "UPLOADED", "EXPIRES", "URL")
	}
	const layout = "2006-01-02 15:04"
	fmt.Fprintf(text, tableRow, bytesize.Format(d.Size), console.Shorten(media.Essence(d.Type), 24),
		formatTime(d.Uploaded, time.Local, layout), formatTime(d.Expiration, time.Local, layout), d.URL)
}

// utcTime formats Unix seconds as RFC 3339 in UTC, and 0 as "-".
func utcTime(seconds int64) string { return formatTime(seconds, time.UTC, time.RFC3339) }

// formatTime formats Unix seconds, and 0 as "-".
func formatTime(seconds int64, zone *time.Location, layout string) string {
	if seconds == 0 {
		return "-"
	}
	return time.Unix(seconds, 0).In(zone).Format(layout)
}
