package compat_test

import (
	"regexp"
	"strings"
	"testing"
)

func TestEveryCommandListsItsFlags(t *testing.T) {
	overview := invocation{args: []string{"--help"}}.run(t).succeeded(t)
	for _, line := range fixture(t, "commands.txt") {
		words := strings.Fields(line)
		command, flags := words[0], words[1:]
		t.Run(command, func(t *testing.T) {
			if !strings.Contains(overview, "\n  "+command+" ") {
				t.Errorf("drupe --help does not list the command:\n%s", overview)
			}
			help := invocation{args: []string{command, "--help"}}.run(t).succeeded(t)
			if short := (invocation{args: []string{command, "-h"}}).run(t).succeeded(t); short != help {
				t.Errorf("-h and --help differ:\n%s", short)
			}
			// The help of serve, the default command, is the overview.
			if command != "serve" && !strings.Contains(help, "Usage: drupe "+command) {
				t.Errorf("the help is not this command's:\n%s", help)
			}
			for _, flag := range flags {
				if !regexp.MustCompile(`(?m)^ +(-\w, )?` + flag + `([=, ]|$)`).MatchString(help) {
					t.Errorf("the help does not list %s", flag)
				}
			}
		})
	}
}
