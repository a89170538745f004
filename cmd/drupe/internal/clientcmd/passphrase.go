package clientcmd

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"runtime"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/alecthomas/kong"
	"golang.org/x/term"
	"golang.org/x/text/unicode/norm"

	"github.com/drupe-cache/drupe/cmd/drupe/internal/console"
	"github.com/drupe-cache/drupe/internal/client"
)

const (
	passphraseVariable = "DRUPE_PASSPHRASE"
	maxPassphraseSize  = 4096
)

// passphraseFlag is the boolean --passphrase. It rejects a value, which would show in the shell's
// history and the list of processes.
type passphraseFlag bool

func (*passphraseFlag) IsBool() bool { return true }

func (f *passphraseFlag) Decode(ctx *kong.DecodeContext) error {
	if *f = true; ctx.Scan.Peek().Type == kong.FlagValueToken {
		return errors.New("takes no value, which others could see; it asks, or reads " + passphraseVariable)
	}
	return nil
}

// The sources of a passphrase other than the environment, as messages name them.
const (
	fromStdin    = "standard input"
	fromTerminal = "the terminal"
)

// newPassphrase reads the passphrase for a new link. On a terminal it asks twice, since a typo
// could not be corrected later. stdinIsFree is false if stdin carries the payload.
func (s *session) newPassphrase(stdinIsFree bool) (string, error) {
	first, source, err := s.passphrase("Passphrase: ", stdinIsFree)
	switch {
	case err != nil:
		return "", err
	case strings.ContainsFunc(first, unicode.IsControl):
		return "", console.UsageError{Err: errors.New("the passphrase has a control character, which a reader could not type into a page")}
	case source != fromTerminal:
		return first, nil
	}
	again, _, err := s.passphrase("Again: ", stdinIsFree)
	if err == nil && again != first {
		err = console.UsageError{Err: errors.New("the two passphrases differ")}
	}
	return first, err
}

// passphrase reads a passphrase, and says where it came from. It tries DRUPE_PASSPHRASE, then the
// first line of a pipe or file on stdin if stdinIsFree, and then the terminal.
func (s *session) passphrase(prompt string, stdinIsFree bool) (text, source string, err error) {
	stdin, _ := s.Stdin.(*os.File)
	if text, source = s.Getenv(passphraseVariable), passphraseVariable; text == "" && stdinIsFree && !console.IsTerminal(stdin) {
		source = fromStdin
		err = s.runBlocking(func() (err error) {
			text, err = readLine(s.Stdin)
			return err
		})
	}
	if text == "" && err == nil {
		source = fromTerminal
		text, err = s.readHidden(prompt, stdin)
	}
	switch text = strings.TrimRight(strings.TrimPrefix(text, "\ufeff"), "\r\n"); {
	case err != nil:
		return "", source, err
	case text == "", len(text) > maxPassphraseSize, !utf8.ValidString(text):
		return "", source, console.UsageError{Err: fmt.Errorf("a passphrase must be 1 to %d bytes of UTF-8", maxPassphraseSize)}
	case source == fromStdin && client.IsLink(text):
		return "", source, console.UsageError{Err: errors.New("this takes a passphrase, and standard input has another link; add </dev/null to be asked")}
	}
	return norm.NFC.String(text), source, nil // keyboards differ in how they write an accent
}

// readLine reads one line and nothing beyond it, since the rest of the input may be a script's.
func readLine(from io.Reader) (string, error) {
	line, err := bufio.NewReader(oneByteReader{io.LimitReader(from, 2*maxPassphraseSize)}).ReadString('\n')
	if errors.Is(err, io.EOF) {
		err = nil
	}
	return line, err
}

// oneByteReader reads one byte at a time, which keeps a bufio.Reader from reading ahead.
type oneByteReader struct{ from io.Reader }

func (b oneByteReader) Read(p []byte) (int, error) { return b.from.Read(p[:min(len(p), 1)]) }

// readHidden prints a prompt and reads a line without echo. If the file given is not a terminal, it
// opens the process's controlling terminal. A signal restores the echo and gives context.Canceled.
func (s *session) readHidden(prompt string, terminal *os.File) (string, error) {
	if !console.IsTerminal(terminal) {
		path := "/dev/tty"
		if runtime.GOOS == "windows" {
			path = "CONIN$"
		}
		own, err := os.OpenFile(path, os.O_RDWR, 0)
		if err != nil {
			return "", console.UsageError{Err: errors.New("this takes a passphrase, and there is no terminal to ask on; set " + passphraseVariable)}
		}
		defer own.Close()
		terminal = own
	}
	descriptor := int(terminal.Fd())
	before, err := term.GetState(descriptor)
	if err != nil {
		return "", err
	}
	type line struct {
		text []byte
		err  error
	}
	typed := make(chan line, 1)
	fmt.Fprint(s.Stderr, prompt)
	defer fmt.Fprintln(s.Stderr)
	go func() { // nothing can end this read, but after a signal the process is about to end
		text, err := term.ReadPassword(descriptor)
		typed <- line{text, err}
	}()
	select {
	case typedLine := <-typed:
		if errors.Is(typedLine.err, io.EOF) {
			typedLine.err = nil
		}
		return string(typedLine.text), typedLine.err
	case <-s.ctx.Done():
		return "", errors.Join(context.Canceled, term.Restore(descriptor, before))
	}
}
