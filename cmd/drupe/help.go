package main

import (
	"cmp"
	"fmt"

	"github.com/alecthomas/kong"
)

// printHelp shows the settings under plain "drupe --help" too, since plain "drupe" takes them.
func printHelp(options kong.HelpOptions, ctx *kong.Context) error {
	app := ctx.Model
	selected := cmp.Or(ctx.Selected(), app.DefaultCmd)
	if options.ValueFormatter = describeFlags(selected); selected != app.DefaultCmd {
		return kong.DefaultHelpPrinter(options, ctx)
	}
	fmt.Fprintf(ctx.Stdout, "%s\n\nUsage: drupe [command] [flags]\n\nCommands:\n", app.Help)
	for _, command := range app.Children {
		fmt.Fprintf(ctx.Stdout, "  %-9s %s\n", command.Name, command.Help)
	}
	serve, err := kong.Trace(ctx.Kong, []string{app.DefaultCmd.Name})
	if err != nil {
		return err
	}
	options.NoAppSummary, app.DefaultCmd.Help = true, "" // both were said above
	return kong.DefaultHelpPrinter(options, serve)
}

func describeFlags(command *kong.Node) kong.HelpValueFormatter {
	return func(value *kong.Value) string {
		if !isSetting(value) {
			return value.Help
		}
		variable := settingName(value)
		if preset := presetOf(value, command); preset != "" {
			variable += "=" + preset
		}
		return fmt.Sprintf("%s [%s]", value.Help, variable)
	}
}
