package main

import (
	"cmp"
	"fmt"

	"github.com/alecthomas/kong"

	"github.com/drupe-cache/drupe/cmd/drupe/internal/config"
)

// printHelp prints the text of --help. Plain "drupe --help" lists the commands and then the
// server's settings, since plain "drupe" runs the server.
func printHelp(options kong.HelpOptions, ctx *kong.Context) error {
	app := ctx.Model
	selected := cmp.Or(ctx.Selected(), app.DefaultCmd)
	if options.ValueFormatter = config.DescribeFlags(selected); selected != app.DefaultCmd {
		return kong.DefaultHelpPrinter(options, ctx)
	}
	fmt.Fprintf(ctx.Stdout, "%s\n\nUsage: drupe [command] [flags]\n", app.Help)
	listCommands(ctx, "Commands:", false)
	listCommands(ctx, "Client commands, for any Blossom server (see drupe put --help):", true)
	serve, err := kong.Trace(ctx.Kong, []string{app.DefaultCmd.Name})
	if err != nil {
		return err
	}
	options.NoAppSummary, app.DefaultCmd.Help = true, "" // both were printed above
	return kong.DefaultHelpPrinter(options, serve)
}

func isClientCommand(command *kong.Node) bool { return command != nil && command.Tag.Has("client") }

// listCommands prints a heading and then either the client commands or all the others.
func listCommands(ctx *kong.Context, heading string, clients bool) {
	fmt.Fprintf(ctx.Stdout, "\n%s\n", heading)
	for _, command := range ctx.Model.Children {
		if isClientCommand(command) == clients {
			fmt.Fprintf(ctx.Stdout, "  %-9s %s\n", command.Name, command.Help)
		}
	}
}
