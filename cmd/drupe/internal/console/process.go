package console

import (
	"fmt"
	"io"
	"os"
	"strings"

	"golang.org/x/term"
)

// process is what a command may know of the world around it.
type Process struct {
	Stdout, Stderr io.Writer
	Getenv         func(string) string
	EnvNames       []string
	// dotenvPath need not exist.
	DotenvPath string
	Stdin      io.Reader
}

// say is for people, and so stays off stdout.
func (p Process) Say(message string) {
	for line := range strings.Lines(message) {
		fmt.Fprintln(p.Stderr, "drupe:", Printable(strings.TrimSuffix(line, "\n")))
	}
}

func IsTerminal(out io.Writer) bool {
	file, isFile := out.(*os.File)
	return isFile && term.IsTerminal(int(file.Fd()))
}
