// Command drupe is a Blossom blob server and cache.
package main

import (
	"errors"
	"fmt"
	"io"
	"os"
	"regexp"
	"strings"
	"unicode"

	"github.com/alecthomas/kong"

	"github.com/drupe-cache/drupe/internal/pubkey"
)

type commands struct {
	Serve   serveCommand   `cmd:"" default:"withargs" help:"Run the server. This is the default command."`
	Cache   cacheCommand   `cmd:"" help:"Run a cache for the Nostr clients on this machine, at 127.0.0.1:24242."`
	Verify  verifyCommand  `cmd:"" help:"Hash every stored blob, and name the damaged ones."`
	Sync    syncCommand    `cmd:"" help:"Copy the storage folder's uploads, with their claims, into the S3 bucket."`
	Health  healthCommand  `cmd:"" help:"Exit with 0 if the server on this machine answers."`
	Version versionCommand `cmd:"" help:"Print the version."`

	Put    putCommand    `cmd:"" client:"" help:"Upload files, and print their URLs."`
	Get    getCommand    `cmd:"" client:"" help:"Download a blob and check its hash, or open a private link."`
	Ls     lsCommand     `cmd:"" client:"" help:"List your blobs."`
	Rm     rmCommand     `cmd:"" client:"" help:"Delete blobs, or revoke private links."`
	Share  shareCommand  `cmd:"" client:"" help:"Encrypt files or text, and print a private link that expires and burns."`
	Mirror mirrorCommand `cmd:"" client:"" help:"Have the server copy blobs from elsewhere, and print their URLs."`
	Token  tokenCommand  `cmd:"" client:"" help:"Print an Authorization value for curl."`
	Whoami whoamiCommand `cmd:"" client:"" help:"Print the npub that these commands sign as."`
}

// process is what a command may know of the world around it.
type process struct {
	stdout, stderr io.Writer
	getenv         func(string) string
	envNames       []string
	// dotenvPath need not exist.
	dotenvPath string
	stdin      io.Reader
}

// usageError is a mistake in the command line or the settings.
type usageError struct{ error }

func main() {
	p := process{stdin: os.Stdin, stdout: os.Stdout, stderr: os.Stderr, getenv: os.Getenv, dotenvPath: ".env"}
	for _, variable := range os.Environ() {
		name, _, _ := strings.Cut(variable, "=")
		p.envNames = append(p.envNames, name)
	}
	os.Exit(run(os.Args[1:], p))
}

func run(args []string, p process) (exitCode int) {
	ctx, flags, err := parseCommandLine(args, p)
	if err == nil {
		err = ctx.Run(p, flags)
	}
	if err == nil {
		return 0
	}
	if _, reported := errors.AsType[reportedError](err); !reported {
		p.say(err.Error())
	}
	return exitCodeOf(err)
}

// say is for people, and so stays off stdout.
func (p process) say(message string) {
	for line := range strings.Lines(message) {
		fmt.Fprintln(p.stderr, "drupe:", printable(strings.TrimSuffix(line, "\n")))
	}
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
	)
	if err != nil {
		return nil, nil, err
	}
	ctx, err := parser.Parse(args)
	if err != nil {
		help, message := "drupe --help", maybeSecret.ReplaceAllString(err.Error(), "[hidden]")
		if failed, ok := errors.AsType[*kong.ParseError](err); ok && isClientCommand(failed.Context.Selected()) {
			name := failed.Context.Selected().Name
			if help = "drupe " + name + " --help"; name == "get" && strings.HasPrefix(message, "unexpected argument") {
				message = "get takes one argument; a link's key belongs in the link, and a passphrase is asked for" // and so may be either
			}
		}
		return nil, nil, usageError{fmt.Errorf("%s (see %s)", message, help)}
	}
	return ctx, flags, nil
}

var (
	credentials = regexp.MustCompile(`[^\s"/]*:\S*@`)
	// maybeSecret is a key in hex, or the fragment of a link, in an argument that has no place.
	maybeSecret = regexp.MustCompile(`(?i)[0-9a-f]{64}|#\S+`)
	// linkKey follows a private link's id.
	linkKey = regexp.MustCompile(`(?i)(/s/[0-9a-f]+/?)(\\?#|%23)[\w-]+`)
)

// printable keeps a secret typed in the wrong place, and control characters, off the terminal.
func printable(line string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsControl(r) || unicode.Is(unicode.Bidi_Control, r) {
			return '?'
		}
		return r
	}, credentials.ReplaceAllString(linkKey.ReplaceAllString(pubkey.HideSecrets(line), "$1#[key]"), "[credentials]@"))
}
