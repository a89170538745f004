// Command drupe is a Blossom blob server and cache.
//
// This package parses the command line (main.go) and wires the server together (serve.go, from the
// options in options.go). It also has the operator's commands: cache, verify, backup, trash, sync,
// health and version. The settings are in internal/config, and the client commands in
// internal/clientcmd.
package main

import (
	"errors"
	"fmt"
	"os"
	"regexp"
	"strings"

	"github.com/alecthomas/kong"

	"github.com/drupe-cache/drupe/cmd/drupe/internal/clientcmd"
	"github.com/drupe-cache/drupe/cmd/drupe/internal/config"
	"github.com/drupe-cache/drupe/cmd/drupe/internal/console"
)

// commands is the command line as kong parses it. The "client" tag marks the commands that --help
// lists as client commands.
type commands struct {
	Serve   serveCommand   `cmd:"" default:"withargs" help:"Run the server. This is the default command."`
	Cache   cacheCommand   `cmd:"" help:"Run a cache for the Nostr clients on this machine, at 127.0.0.1:24242."`
	Verify  verifyCommand  `cmd:"" help:"Hash every stored blob, and name the damaged and the missing ones."`
	Backup  backupCommand  `cmd:"" help:"Make or update a copy of the storage folder."`
	Trash   trashCommand   `cmd:"" help:"Show or empty the trash, which has the uploads that a tightened limit removed."`
	Sync    syncCommand    `cmd:"" help:"Copy the storage folder's uploads, with their claims, into the S3 bucket."`
	Health  healthCommand  `cmd:"" help:"Exit with 0 if the server on this machine answers."`
	Version versionCommand `cmd:"" help:"Print the version."`

	Put    clientcmd.Put    `cmd:"" client:"" help:"Upload files, and print their URLs."`
	Get    clientcmd.Get    `cmd:"" client:"" help:"Download a blob and check its hash, or open a private link."`
	Ls     clientcmd.Ls     `cmd:"" client:"" help:"List your blobs."`
	Rm     clientcmd.Rm     `cmd:"" client:"" help:"Delete blobs, or revoke private links."`
	Share  clientcmd.Share  `cmd:"" client:"" help:"Encrypt files or text, and print a private link that expires and burns."`
	Mirror clientcmd.Mirror `cmd:"" client:"" help:"Have the server copy blobs from elsewhere, and print their URLs."`
	Token  clientcmd.Token  `cmd:"" client:"" help:"Print an Authorization value for curl."`
	Whoami clientcmd.Whoami `cmd:"" client:"" help:"Print the npub that these commands sign as."`
}

func main() {
	p := console.Process{Stdin: os.Stdin, Stdout: os.Stdout, Stderr: os.Stderr, Getenv: os.Getenv, DotenvPath: ".env"}
	for _, variable := range os.Environ() {
		name, _, _ := strings.Cut(variable, "=")
		p.EnvNames = append(p.EnvNames, name)
	}
	os.Exit(run(os.Args[1:], p))
}

// run runs the command that args name, prints its error unless the command has done so, and returns
// the exit code.
func run(args []string, p console.Process) (exitCode int) {
	ctx, flags, err := parseCommandLine(args, p)
	if err == nil {
		err = ctx.Run(p, flags)
	}
	if err == nil {
		return 0
	}
	if _, reported := errors.AsType[console.ReportedError](err); !reported {
		p.PrintMessage(err.Error())
	}
	return console.ExitCode(err)
}

// parseCommandLine parses args, and returns the selected command with the unparsed texts of its
// settings' flags. A mistake in args gives a console.UsageError whose text hides anything that may
// be a key.
func parseCommandLine(args []string, p console.Process) (*kong.Context, config.Flags, error) {
	flags := config.Flags{}
	parser, err := kong.New(&commands{}, append(flags.Mappers(),
		kong.Name("drupe"),
		kong.Description("A Blossom blob server and cache, authorized by Nostr keys."),
		kong.Writers(p.Stdout, p.Stderr),
		kong.Help(printHelp),
		kong.ConfigureHelp(kong.HelpOptions{WrapUpperBound: 120}),
	)...)
	if err != nil {
		return nil, nil, err
	}
	ctx, err := parser.Parse(args)
	if err != nil {
		return nil, nil, console.UsageError{Err: explainParseError(err, args)}
	}
	return ctx, flags, nil
}

// explainParseError rewords kong's error so that it repeats no argument that may be a secret, and adds
// where to find help.
func explainParseError(err error, args []string) error {
	message := maybeSecret.ReplaceAllString(err.Error(), "[hidden]")
	keyAsFlag := clientcmd.HasKeyAsFlag(args)
	failed, ok := errors.AsType[*kong.ParseError](err)
	if !ok || !isClientCommand(failed.Context.Selected()) {
		if keyAsFlag { // it came before the command's name
			message = clientcmd.HideLinkKeys(message, args)
		}
		return fmt.Errorf("%s (see drupe --help)", message)
	}
	name := failed.Context.Selected().Name
	switch {
	case name == "get" && (keyAsFlag || strings.HasPrefix(message, "unexpected argument")):
		message = "get takes one argument; a link's key belongs in the link, and a passphrase is asked for"
	case keyAsFlag:
		message = "a link's key belongs in the link, after its #"
	}
	return fmt.Errorf("%s (see drupe %s --help)", clientcmd.HideLinkKeys(message, args), name)
}

// maybeSecret matches a key in hex and the fragment of a private link, which a parse error must not
// repeat.
var maybeSecret = regexp.MustCompile(`(?i)[0-9a-f]{64}|#\S+`)
