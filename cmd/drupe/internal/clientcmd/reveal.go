package clientcmd

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"

	"github.com/drupe-cache/drupe/cmd/drupe/internal/console"
	"github.com/drupe-cache/drupe/internal/client"
	"github.com/drupe-cache/drupe/internal/mediatype"
	"github.com/drupe-cache/drupe/internal/shareformat"
)

// How drupe get opens a private link. That can be done only once, so all that may fail comes before the claim.

// heldBack is how much is read before any is printed, so that a text comes whole or not at all.
const heldBack = 1 << 20

// deadLinkError is a link that the server says has ended.
type deadLinkError shareformat.State

func (e deadLinkError) Error() string { return shareformat.State(e).Words() }

// revealing is one run of drupe get on a link.
type revealing struct {
	*session
	reveal client.Reveal
	ticket shareformat.Secret
	// output is as it was given.
	output string
	// One of these is set before the claim. The pipe is stdout, or a FIFO or a device.
	draft *draft
	pipe  io.Writer
}

func (c *Get) open(s *session) error {
	links, err := parseLinks([]string{c.Blob})
	if err != nil {
		return err
	}
	if links[0].Key == nil {
		return console.UsageError{Err: errors.New("the link given lacks its key, which follows a #; copy all of it, in quotes")}
	}
	ticket, resumed := shareformat.ParseSecret(c.Resume)
	if !resumed && c.Resume != "" {
		return console.UsageError{Err: errors.New("--resume takes the ticket that drupe get printed when it failed")}
	} else if !resumed {
		ticket = shareformat.NewSecret()
	}
	return each(s, links, func(link client.Link) error {
		r := &revealing{session: s, reveal: s.client.Reveal(s.reach(link), ticket), ticket: ticket, output: string(c.Output)}
		return r.run(*link.Key)
	})
}

func (r *revealing) run(key shareformat.Key) error {
	status, err := r.reveal.Peek(r.ctx)
	if err != nil {
		return err
	}
	if status.State != shareformat.Open && !status.Resumable {
		return deadLinkError(status.State)
	}
	keys, source, err := r.unlock(key, status.Passphrase)
	if err != nil {
		return err
	}
	closeOutput, err := r.openOutput()
	if err != nil {
		return fmt.Errorf("%w\nNothing has been used up; -o names another place, and -o - standard output", err)
	}
	defer closeOutput()
	for status, err = r.claim(keys); isWrongPassphrase(err); status, err = r.claim(keys) {
		if source != fromTerminal {
			return fmt.Errorf("%w\nIt was taken from %s", err, source)
		}
		r.notice(err.Error())
		if keys, _, err = r.unlock(key, true); err != nil {
			return errors.New(err.Error()) // no longer bad usage, since a try has been spent
		}
	}
	if err != nil {
		return err
	}
	sealed := r.reveal.Content(r.ctx, status.Size, r.bar.Callback("getting"))
	defer sealed.Close()
	label, content, err := keys.Open(sealed)
	if err != nil {
		return err
	}
	return r.deliver(label, content)
}

func (r *revealing) unlock(key shareformat.Key, hasPassphrase bool) (keys shareformat.Unlocked, source string, err error) {
	passphrase := ""
	if hasPassphrase {
		if passphrase, source, err = r.passphrase("Passphrase: ", true); err != nil {
			return keys, source, err
		}
	}
	keys, err = key.Unlock(passphrase)
	return keys, source, err
}

// openOutput has a draft ready for a terminal too, which may not be able to show what comes.
func (r *revealing) openOutput() (closeOutput func(), err error) {
	path := streamPath(r.session, r.output)
	switch {
	case path == standardStream && !console.IsTerminal(r.Stdout):
		r.pipe = r.Stdout
		return func() {}, nil
	case path == standardStream:
		r.output = standardStream
		r.draft, err = openDraft(r.session, "", privateMode)
	case path == "":
		r.draft, err = openDraft(r.session, r.output, privateMode)
	default:
		var file *os.File
		err = r.blocking(func() (err error) { // a FIFO waits for its reader
			file, err = os.OpenFile(path, os.O_WRONLY, 0)
			return err
		})
		r.pipe = file
		return func() { _ = file.Close() }, err
	}
	return func() { r.draft.discard() }, err
}

// claim leaves word of how to go on, unless it is known that no download was used.
func (r *revealing) claim(keys shareformat.Unlocked) (shareformat.Status, error) {
	r.leaveWord(fmt.Sprintf("A download may have been used. For %.0f minutes, drupe get gets it again with the link and --resume=%s",
		shareformat.ResumeWindow.Minutes(), r.ticket.Text()))
	status, err := r.reveal.Claim(r.ctx, keys)
	if answer, ok := errors.AsType[*client.StatusError](err); ok && answer.Status < http.StatusInternalServerError && !answer.Temporary() {
		r.leaveWord("")
	}
	return status, err
}

func isWrongPassphrase(err error) bool {
	answer, ok := errors.AsType[*client.StatusError](err)
	return ok && answer.Status == http.StatusForbidden
}

// deliver prints what has no name, unless it would upset a terminal, and saves the rest.
func (r *revealing) deliver(label shareformat.Label, content io.Reader) error {
	var head bytes.Buffer
	_, err := io.CopyN(&head, content, heldBack)
	isWhole := err == io.EOF //nolint:errorlint // a lost connection may wrap one
	if err != nil && !isWhole {
		return err
	}
	all, onTerminal := io.MultiReader(&head, content), console.IsTerminal(r.Stdout)
	wantsStdout := r.output == standardStream || r.output == "" && label.Name == "" && !r.json
	switch {
	case r.pipe != nil:
		return r.pour(r.pipe, all)
	case !wantsStdout, onTerminal && (!isWhole || !isPlainText(bytes.NewReader(head.Bytes()))):
		return r.save(label, all)
	case onTerminal && !bytes.HasSuffix(head.Bytes(), []byte("\n")):
		head.WriteByte('\n')
	}
	r.draft.discard()
	return r.pour(r.Stdout, all)
}

func (r *revealing) pour(out io.Writer, content io.Reader) error {
	r.bar.Clear()
	err := r.blocking(func() error {
		_, err := io.Copy(outputWriter{out}, content)
		return err
	})
	if err == nil {
		r.finish()
	}
	return err
}

func (r *revealing) save(label shareformat.Label, content io.Reader) error {
	size, err := io.Copy(r.draft.file, content)
	if r.bar.Clear(); err != nil {
		return err
	}
	mediaType := cmp.Or(mediatype.Specific(label.Type), mediatype.Unknown)
	path, err := r.draft.deliverBy(r.draft.addNumbered, cmp.Or(safeFileName(label.Name), "shared."+mediatype.Extension(mediaType)))
	if refused, ok := errors.AsType[*os.LinkError](err); ok && r.draft.target != "" {
		r.notice(fmt.Sprintf("warning: cannot replace %s (%v), so it is saved beside that", r.output, refused.Err))
		path, err = r.draft.addNumbered(r.draft.target)
	}
	if err != nil {
		return err
	}
	if r.finish(); r.output == standardStream {
		r.notice("it is not a short plain text, and could upset this terminal, so it is saved")
	}
	return r.result(path, struct {
		Path string `json:"path"`
		Size int64  `json:"size"`
		Type string `json:"type"`
	}{path, size, mediaType})
}

func (r *revealing) finish() {
	r.leaveWord("")
	r.reveal.Finish(r.ctx)
}
