package compat_test

import (
	"slices"
	"strings"
	"testing"

	"github.com/drupe-cache/drupe/internal/test/testkit"
)

// setting is a line of testdata/settings.txt.
type setting struct{ name, flag, refusal string }

// releasedSettings returns the settings that each command reads.
func releasedSettings(t *testing.T) map[string][]setting {
	byCommand := map[string][]setting{}
	for _, line := range fixture(t, "settings.txt") {
		columns := strings.Split(line, "\t")
		for command := range strings.SplitSeq(columns[2], ",") {
			byCommand[command] = append(byCommand[command], setting{columns[0], columns[1], columns[3]})
		}
	}
	return byCommand
}

// commandLine returns a command with the arguments that it cannot do without.
func commandLine(command string) []string {
	hash := testkit.Hex(nil)
	return append([]string{command}, map[string][]string{
		"put": {"-"}, "share": {"-"}, "get": {hash}, "rm": {hash}, "mirror": {"http://127.0.0.1:0/" + hash}, "token": {"list"},
	}[command]...)
}

// A refusal that names the setting, its source and what it takes proves that the value
// reached the setting's own parser. Drupe reports all bad settings at once, so one run
// covers every setting of a command, and no server starts.
func TestEverySettingIsRead(t *testing.T) {
	byCommand := releasedSettings(t)
	check := func(name string, args []string, settings []setting) {
		t.Run(name, func(t *testing.T) {
			var variables, flags, fromEnv, fromDotenv, fromFlags []string
			for _, s := range settings {
				variables = append(variables, s.name+"="+badValue)
				fromEnv = append(fromEnv, "drupe: "+s.name+" (from the environment) "+s.refusal)
				fromDotenv = append(fromDotenv, "drupe: "+s.name+" (from .env) "+s.refusal)
				if s.flag != "-" {
					flags = append(flags, s.flag+"="+badValue)
					fromFlags = append(fromFlags, "drupe: "+s.name+" (from the command line) "+s.refusal)
				}
			}
			invocation{args: args, env: variables}.run(t).wantRefusal(t, fromEnv...)
			invocation{args: args, dotenv: variables}.run(t).wantRefusal(t, fromDotenv...)
			if len(flags) > 0 {
				invocation{args: slices.Concat(args, flags)}.run(t).wantRefusal(t, fromFlags...)
			}
		})
	}
	// A setting's own name hides Almond's name for it, so the two need separate runs.
	split := func(settings []setting) (own, almond []setting) {
		for _, s := range settings {
			if strings.HasPrefix(s.name, "ALMOND_") {
				almond = append(almond, s)
			} else {
				own = append(own, s)
			}
		}
		return own, almond
	}
	for command, settings := range byCommand {
		own, almond := split(settings)
		check(command, commandLine(command), own)
		if len(almond) > 0 {
			check(command+" with Almond's names", commandLine(command), almond)
		}
		if command == "serve" {
			check("no command", nil, own)
		}
	}
}

// Ignoring one of these in silence could change who gets in or who pays.
func TestAlmondsUnsupportedSettingsStopTheStart(t *testing.T) {
	names := []string{"ALMOND_CASHU_PAID", "ALMOND_ALLOWED_NPUBS", "ALMOND_UPLOAD_ACCESS", "ALMOND_MIRROR_ACCESS", "FEATURE_PAID_UPLOAD"}
	var variables, fromEnv, fromDotenv []string
	for _, name := range names {
		variables = append(variables, name+"=something")
		fromEnv = append(fromEnv, name+" (from the environment) is set, but")
		fromDotenv = append(fromDotenv, name+" (from .env) is set, but")
	}
	for _, command := range []string{"serve", "cache"} {
		invocation{args: []string{command}, env: variables}.run(t).wantRefusal(t, fromEnv...)
		invocation{args: []string{command}, dotenv: variables}.run(t).wantRefusal(t, fromDotenv...)
	}
}

func TestSecretKeyIsRead(t *testing.T) {
	key := testkit.Key("alice")
	variable := []string{"NOSTR_SECRET_KEY=" + key.Nsec()}
	for _, whoami := range []invocation{{env: variable}, {dotenv: variable}} {
		whoami.args = []string{"whoami"}
		if got := whoami.run(t).succeeded(t); got != key.Npub() {
			t.Errorf("got %q, want %q", got, key.Npub())
		}
	}
}
