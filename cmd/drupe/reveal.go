package main

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"net/http"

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
	to     destination
	// unasked says that no output was named, so that the content decides.
	unasked bool
}

func (c *getCommand) open(s *session) error {
	links, err := parseLinks([]string{c.Blob})
	if err != nil {
		return err
	}
	if links[0].Key == nil {
		return usageError{errors.New("the link given lacks its key, which follows a #; copy all of it, in quotes")}
	}
	ticket, resumed := shareformat.ParseSecret(c.Resume)
	if !resumed && c.Resume != "" {
		return usageError{errors.New("--resume takes the ticket that drupe get printed when it failed")}
	} else if !resumed {
		ticket = shareformat.NewSecret()
	}
	return each(s, links, func(link client.Link) error {
		r := &revealing{session: s, reveal: s.client.Reveal(s.reach(link), ticket), ticket: ticket, unasked: c.Output == "" && !s.json}
		return r.run(*link.Key, string(c.Output))
	})
}

func (r *revealing) run(key shareformat.Key, output string) error {
	status, err := r.reveal.Peek(r.ctx)
	if err != nil {
		return err
	}
	if status.State != shareformat.Open && !status.Resumable {
		return deadLinkError(status.State)
	}
	keys, typed, err := r.unlock(key, status)
	if err != nil {
		return err
	}
	if r.to, err = openDestination(r.session, output, privateMode); err != nil {
		return err
	}
	defer r.to.discard()
	for status, err = r.claim(keys); typed && isWrongPassphrase(err); status, err = r.claim(keys) {
		r.notice(err.Error())
		if keys, _, err = r.unlock(key, shareformat.Status{Passphrase: true}); err != nil {
			return err
		}
	}
	if err != nil {
		return err
	}
	sealed := r.reveal.Content(r.ctx, status.Size, r.bar.labelled("getting"))
	defer sealed.Close()
	label, content, err := keys.Open(sealed)
	if err != nil {
		return err
	}
	return r.deliver(label, content)
}

func (r *revealing) unlock(key shareformat.Key, status shareformat.Status) (keys shareformat.Unlocked, typed bool, err error) {
	passphrase := ""
	if status.Passphrase {
		if passphrase, typed, err = r.passphrase("Passphrase: ", true); err != nil {
			return keys, false, err
		}
	}
	keys, err = key.Unlock(passphrase)
	return keys, typed, err
}

// claim leaves word of how to go on, unless it is known that no download was used.
func (r *revealing) claim(keys shareformat.Unlocked) (shareformat.Status, error) {
	r.leaveWord(fmt.Sprintf("A download may have been used. For %.0f minutes, the same command gets it again with --resume=%s",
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
	out, _ := r.to.(*stream)
	toStdout := out != nil && out.path == standardStream
	fitsStdout := !isTerminal(r.stdout) || isWhole && isPlainText(bytes.NewReader(head.Bytes()))
	switch all := io.MultiReader(&head, content); {
	case fitsStdout && (toStdout || r.unasked && label.Name == ""):
		return r.print(all, isTerminal(r.stdout) && !bytes.HasSuffix(head.Bytes(), []byte("\n")))
	case toStdout:
		return errors.New("the share is not a short plain text, and could upset this terminal; give -o a file, or pipe it to a program")
	default:
		return r.save(label, all)
	}
}

func (r *revealing) print(content io.Reader, endLine bool) error {
	r.to.discard()
	if isTerminal(r.stdout) {
		r.bar.clear()
	}
	if err := r.blocking(func() error {
		_, err := io.Copy(outputWriter{r.stdout}, content)
		return err
	}); err != nil {
		return err
	}
	if r.finish(); endLine {
		return r.write([]byte("\n"))
	}
	return nil
}

func (r *revealing) save(label shareformat.Label, content io.Reader) error {
	size, err := io.Copy(r.to.scratch(), content)
	if r.bar.clear(); err != nil {
		return err
	}
	mediaType := cmp.Or(mediatype.Specific(label.Type), mediatype.Unknown)
	path, err := r.to.deliver(cmp.Or(safeFileName(label.Name), "shared."+mediatype.Extension(mediaType)), (*draft).addNumbered)
	if err != nil {
		return err
	}
	r.finish()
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
