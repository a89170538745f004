// Command drupe is a Blossom blob server and cache.
package main

import (
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"unicode"

	"github.com/alecthomas/kong"

	"github.com/drupe-cache/drupe/internal/pubkey"
)

const (
	exitFailed   = 1
	exitBadUsage = 2
)

type commands struct {
	Serve   serveCommand   `cmd:"" default:"withargs" help:"Run the server. This is the default command."`
	Version versionCommand `cmd:"" help:"Print the version."`
}

// process is what a command may know of the world around it.
type process struct {
	stdout, stderr io.Writer
	getenv         func(string) string
	// dotenvPath need not exist.
	dotenvPath string
}

// usageError is a mistake in the command line or the settings.
type usageError struct{ error }

func main() {
	os.Exit(run(os.Args[1:], process{stdout: os.Stdout, stderr: os.Stderr, getenv: os.Getenv, dotenvPath: ".env"}))
}

func run(args []string, p process) (exitCode int) {
	ctx, flags, err := parseCommandLine(args, p)
	if err == nil {
		err = ctx.Run(p, flags)
	}
	if err == nil {
		return 0
	}
	for line := range strings.Lines(err.Error()) {
		fmt.Fprintln(p.stderr, "drupe:", printable(strings.TrimSuffix(line, "\n")))
	}
	if _, ok := errors.AsType[usageError](err); ok {
		return exitBadUsage
	}
	return exitFailed
}

func parseCommandLine(args []string, p process) (*kong.Context, flagTexts, error) {
	flags := flagTexts{}
	parser, err := kong.New(&commands{},
		kong.Name("drupe"),
		kong.Description("A Blossom blob server and cache, authorized by Nostr keys."),
		kong.Writers(p.stdout, p.stderr),
		kong.NamedMapper("setting", flags),
		kong.NamedMapper("switch", switchFlags{flags}),
		kong.Help(printHelp),
		kong.ConfigureHelp(kong.HelpOptions{WrapUpperBound: 120}),
		kong.ValueFormatter(describeFlag),
	)
	if err != nil {
		return nil, nil, err
	}
	ctx, err := parser.Parse(args)
	if err != nil {
		return nil, nil, usageError{fmt.Errorf("%w (see drupe --help)", err)}
	}
	return ctx, flags, nil
}

// printable keeps a secret key typed in the wrong place, and control characters, off the terminal.
func printable(line string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsControl(r) {
			return '?'
		}
		return r
	}, pubkey.HideSecrets(line))
}
