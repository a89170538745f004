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

// passphraseFlag takes no value, which would be in the shell's history and the list of processes.
type passphraseFlag bool

func (*passphraseFlag) IsBool() bool { return true }

func (f *passphraseFlag) Decode(ctx *kong.DecodeContext) error {
	if *f = true; ctx.Scan.Peek().Type == kong.FlagValueToken {
		return errors.New("takes no value, which others could see; it asks, or reads " + passphraseVariable)
	}
	return nil
}

// Where a passphrase came from.
const (
	fromStdin    = "standard input"
	fromTerminal = "the terminal"
)

// newPassphrase asks twice, since a slip could not be mended.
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

// passphrase comes from the environment, or else the first line of a pipe or file on stdin, or else the terminal.
func (s *session) passphrase(prompt string, stdinIsFree bool) (text, source string, err error) {
	stdin, _ := s.Stdin.(*os.File)
	if text, source = s.Getenv(passphraseVariable), passphraseVariable; text == "" && stdinIsFree && !console.IsTerminal(stdin) {
		source = fromStdin
		err = s.blocking(func() (err error) {
			text, err = readLine(s.Stdin)
			return err
		})
	}
	if text == "" && err == nil {
		source = fromTerminal
		text, err = s.askUnseen(prompt, stdin)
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

// readLine takes no more than the line, since the rest may be a script's.
func readLine(from io.Reader) (string, error) {
	line, err := bufio.NewReader(byteByByte{io.LimitReader(from, 2*maxPassphraseSize)}).ReadString('\n')
	if errors.Is(err, io.EOF) {
		err = nil
	}
	return line, err
}

type byteByByte struct{ from io.Reader }

func (b byteByByte) Read(p []byte) (int, error) { return b.from.Read(p[:min(len(p), 1)]) }

func (s *session) askUnseen(prompt string, terminal *os.File) (string, error) {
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
	case answer := <-typed:
		if errors.Is(answer.err, io.EOF) {
			answer.err = nil
		}
		return string(answer.text), answer.err
	case <-s.ctx.Done():
		return "", errors.Join(context.Canceled, term.Restore(descriptor, before))
	}
}
