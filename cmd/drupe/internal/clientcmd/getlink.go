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
	"github.com/drupe-cache/drupe/internal/media"
	"github.com/drupe-cache/drupe/internal/shareformat"
)

// This file opens a private link for drupe get. A claim uses up a download, so every step that
// can come before the claim does.

// holdBackBytes is how much of a link's content is read before any is printed, so that a text of
// less than this size is printed whole or not at all.
const holdBackBytes = 1 << 20

// deadLinkError says that a link can no longer be opened. Its value is the state that the server
// gave.
type deadLinkError shareformat.State

func (e deadLinkError) Error() string { return shareformat.State(e).Message() }

// linkDownload is one run of drupe get on a private link.
type linkDownload struct {
	*session
	reader client.ShareReader
	// ticket identifies this reader's claim, and lets --resume repeat it.
	ticket shareformat.Secret
	// output is the value of -o, or "-" if that value means a terminal on stdout.
	output string
	// One of temp and pipe is set before the claim. pipe is stdout, a FIFO or a device.
	temp *tempFile
	pipe io.Writer
}

// getLink checks the link and --resume, and then opens the private link.
func (c *Get) getLink(s *session) error {
	links, err := parseLinks([]string{c.Blob})
	if err != nil {
		return err
	}
	if links[0].Key == nil {
		return console.UsageError{Err: errors.New("the link given lacks its key, which follows a #; copy all of it, in quotes")}
	}
	ticket, resumed := shareformat.ParseSecret(string(c.Resume))
	if !resumed && c.Resume != "" {
		return console.UsageError{Err: errors.New("--resume takes the ticket that drupe get printed when it failed")}
	} else if !resumed {
		ticket = shareformat.NewSecret()
	}
	return forEach(s, links, func(link client.Link) error {
		r := &linkDownload{session: s, reader: s.client.NewShareReader(s.withServer(link), ticket), ticket: ticket, output: string(c.Output)}
		return r.run(*link.Key)
	})
}

// run checks that the link is open, gets the passphrase, prepares the output, claims a download,
// and decrypts the content to the output. It asks again for a wrong passphrase that was typed on
// the terminal.
func (r *linkDownload) run(key shareformat.Key) error {
	status, err := r.reader.Peek(r.ctx)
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
	sealed := r.reader.Content(r.ctx, status.Size, r.bar.Callback("getting"))
	defer sealed.Close()
	label, content, err := keys.Open(sealed)
	if err != nil {
		return err
	}
	return r.writeContent(label, content)
}

// unlock reads the passphrase, if the link has one, and derives the keys. source says where the
// passphrase came from.
func (r *linkDownload) unlock(key shareformat.Key, hasPassphrase bool) (keys shareformat.DerivedKeys, source string, err error) {
	passphrase := ""
	if hasPassphrase {
		if passphrase, source, err = r.passphrase("Passphrase: ", true); err != nil {
			return keys, source, err
		}
	}
	keys, err = key.Unlock(passphrase)
	return keys, source, err
}

// openOutput sets pipe or temp, and returns the function that releases it. A terminal gets a temp
// file, since the content may turn out to be unsafe to print.
func (r *linkDownload) openOutput() (closeOutput func(), err error) {
	path := streamPath(r.session, r.output)
	switch {
	case path == standardStream && !console.IsTerminal(r.Stdout):
		r.pipe = r.Stdout
		return func() {}, nil
	case path == standardStream:
		r.output = standardStream
		r.temp, err = openTempFile(r.session, "", privateMode)
	case path == "":
		r.temp, err = openTempFile(r.session, r.output, privateMode)
	default:
		var file *os.File
		err = r.runBlocking(func() (err error) { // a FIFO waits for its reader
			file, err = os.OpenFile(path, os.O_WRONLY, 0)
			return err
		})
		r.pipe = file
		return func() { _ = file.Close() }, err
	}
	return func() { r.temp.discard() }, err
}

// claim uses one of the link's downloads. It first sets an exit message that says how to resume,
// and clears that if the server's answer shows that no download was used.
func (r *linkDownload) claim(keys shareformat.DerivedKeys) (shareformat.Status, error) {
	r.setExitMessage(fmt.Sprintf("A download may have been used. For %.0f minutes, drupe get gets it again with the link and --resume=%s",
		shareformat.ResumeWindow.Minutes(), r.ticket.Text()))
	status, err := r.reader.Claim(r.ctx, keys)
	if statusErr, ok := errors.AsType[*client.StatusError](err); ok && statusErr.Status < http.StatusInternalServerError && !statusErr.Temporary() {
		r.setExitMessage("")
	}
	return status, err
}

func isWrongPassphrase(err error) bool {
	statusErr, ok := errors.AsType[*client.StatusError](err)
	return ok && statusErr.Status == http.StatusForbidden
}

// writeContent writes the decrypted content to the pipe, stdout or a file. Without -o or --json,
// content that has no name goes to stdout. A terminal gets only short plain text, and anything else
// meant for it is saved to a file.
func (r *linkDownload) writeContent(label shareformat.Label, content io.Reader) error {
	var head bytes.Buffer
	_, err := io.CopyN(&head, content, holdBackBytes)
	isWhole := err == io.EOF //nolint:errorlint // a lost connection may wrap one
	if err != nil && !isWhole {
		return err
	}
	all, onTerminal := io.MultiReader(&head, content), console.IsTerminal(r.Stdout)
	wantsStdout := r.output == standardStream || r.output == "" && label.Name == "" && !r.json
	switch {
	case r.pipe != nil:
		return r.copyTo(r.pipe, all)
	case !wantsStdout, onTerminal && (!isWhole || !isPlainText(bytes.NewReader(head.Bytes()))):
		return r.save(label, all)
	case onTerminal && !bytes.HasSuffix(head.Bytes(), []byte("\n")):
		head.WriteByte('\n')
	}
	r.temp.discard()
	return r.copyTo(r.Stdout, all)
}

// copyTo copies the content to out, and finishes the download if that succeeds.
func (r *linkDownload) copyTo(out io.Writer, content io.Reader) error {
	r.bar.Clear()
	err := r.runBlocking(func() error {
		_, err := io.Copy(outputWriter{out}, content)
		return err
	})
	if err == nil {
		r.finish()
	}
	return err
}

// save writes the content to a file, finishes the download, and prints the file's path. If the file
// named by -o cannot be replaced, it saves beside that under a numbered name.
func (r *linkDownload) save(label shareformat.Label, content io.Reader) error {
	size, err := io.Copy(r.temp.file, content)
	if r.bar.Clear(); err != nil {
		return err
	}
	mediaType := cmp.Or(media.SpecificType(label.Type), media.UnknownType)
	path, err := r.temp.commitWith(r.temp.saveNumbered, cmp.Or(safeFileName(label.Name), "shared."+media.Extension(mediaType)))
	if refused, ok := errors.AsType[*os.LinkError](err); ok && r.temp.target != "" {
		r.notice(fmt.Sprintf("warning: cannot replace %s (%v), so it is saved beside that", r.output, refused.Err))
		path, err = r.temp.saveNumbered(r.temp.target)
	}
	if err != nil {
		return err
	}
	if r.finish(); r.output == standardStream {
		r.notice("it is not a short plain text, and could upset this terminal, so it is saved")
	}
	return r.printResult(path, struct {
		Path string `json:"path"`
		Size int64  `json:"size"`
		Type string `json:"type"`
	}{path, size, mediaType})
}

// finish clears the exit message, and tells the server that the content has arrived.
func (r *linkDownload) finish() {
	r.setExitMessage("")
	r.reader.Finish(r.ctx)
}
