package console

import (
	"fmt"
	"io"
	"os"
	"strings"

	"golang.org/x/term"
)

// Process holds the standard streams and the environment of a command, so that tests can supply
// their own.
type Process struct {
	Stdout, Stderr io.Writer
	Getenv         func(string) string
	// EnvNames lists the names of all environment variables.
	EnvNames []string
	// DotenvPath is the path of the .env file, which need not exist.
	DotenvPath string
	Stdin      io.Reader
}

// PrintMessage prints a message for the user on stderr, since stdout is for results. Each line
// starts with "drupe:" and passes through Printable.
func (p Process) PrintMessage(message string) {
	for line := range strings.Lines(message) {
		fmt.Fprintln(p.Stderr, "drupe:", Printable(strings.TrimSuffix(line, "\n")))
	}
}

// IsTerminal reports whether out is a terminal.
func IsTerminal(out io.Writer) bool {
	file, isFile := out.(*os.File)
	return isFile && term.IsTerminal(int(file.Fd()))
}
