package config

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/alecthomas/kong"

	"github.com/drupe-cache/drupe/cmd/drupe/internal/console"
	"github.com/drupe-cache/drupe/internal/pubkey"
)

// These variables are for the client commands. The server accepts them in .env without a warning.
const (
	ServerVariable    = "DRUPE_SERVER"
	SecretKeyVariable = "NOSTR_SECRET_KEY"
)

// Sources are the places that a setting's text can come from: the command line, the environment and
// .env, in that order of precedence.
type Sources struct {
	flags  Flags
	getenv func(string) string
	dotenv map[string]string
	// badLines are the lines of .env that could not be parsed. One is an error only when its
	// variable is needed.
	badLines []badLine
}

// Lookup returns the first text for a variable that is not empty, and its origin in words for a
// message. Both are empty if the variable is unset.
func (s Sources) Lookup(name string) (text, origin string) {
	for _, source := range [][2]string{
		{s.flags[name], "the command line"},
		{s.getenv(name), "the environment"},
		{s.dotenv[name], ".env"},
	} {
		if text := trimValue(source[0]); text != "" {
			return text, source[1]
		}
	}
	return "", ""
}

// HasFlag reports whether the command line gives the named setting a value.
func (s Sources) HasFlag(name string) bool { return trimValue(s.flags[name]) != "" }

// trimValue strips surrounding spaces and commas, and the quotes that Docker's --env-file and
// Windows' set leave on a value.
func trimValue(text string) string {
	text = strings.Trim(text, ", \t\r\n")
	if len(text) >= 2 && (text[0] == '"' || text[0] == '\'') && text[len(text)-1] == text[0] {
		text = strings.Trim(text[1:len(text)-1], ", \t\r\n")
	}
	return text
}

// openSources reads .env for the server and the operator's commands. Any bad line is a usage error.
func openSources(p console.Process, flags Flags) (Sources, error) {
	dotenv, err := readDotenv(p.DotenvPath, p.Getenv)
	if err != nil {
		return Sources{}, console.UsageError{Err: err}
	}
	return Sources{flags: flags, getenv: p.Getenv, dotenv: dotenv}, nil
}

// OpenClientSources reads .env for a client command. The file may be another project's or a
// stranger's, so bad lines are put aside, and an unreadable file is only a warning. $NAME is not
// expanded from the environment, or the file could put any secret into a server's address.
func OpenClientSources(p console.Process, flags Flags) Sources {
	dotenv, badLines, err := scanDotenv(p.DotenvPath, func(string) string { return "" })
	if err != nil {
		p.PrintMessage("warning: going on without .env: " + err.Error())
	}
	return Sources{flags, p.Getenv, dotenv, badLines}
}

// CheckDotenvLine fails if .env has a bad line for the variable, and neither a flag nor the
// environment sets the variable.
func (s Sources) CheckDotenvLine(name string) error {
	i := slices.IndexFunc(s.badLines, func(line badLine) bool { return line.name == name })
	if _, origin := s.Lookup(name); i < 0 || origin != "" && origin != ".env" {
		return nil
	}
	return fmt.Errorf("%w\nMend that line, or set %s in the environment; this command fills in only names that .env itself sets", s.badLines[i].err, name)
}

// ApplyAll sets every setting of the selected command. The error lists all bad values at once.
func (s Sources) ApplyAll(ctx *kong.Context) (warnings []string, err error) {
	return s.applyEach(ctx.Flags(), ctx.Selected())
}

// ServerSettings returns Settings in which the named variables are read as "drupe serve" would read
// them in this folder, and all other fields are zero. The result is never nil.
func (s Sources) ServerSettings(names ...string) (*Settings, error) {
	server := &Settings{}
	parser, err := kong.New(server, append(Flags{}.Mappers(), kong.Name("serve"))...)
	if err != nil {
		return server, err
	}
	serve := parser.Model.Node
	named := slices.DeleteFunc(slices.Clone(serve.Flags), func(flag *kong.Flag) bool { return !slices.Contains(names, settingName(flag.Value)) })
	_, err = s.applyEach(named, serve)
	return server, err
}

// applyEach sets the settings among flags, each with its default under the command. A setting's
// "acme" tag replaces the usual default when ACME_DOMAINS is set. If STORAGE_PATH comes from .env,
// the usual storage defaults replace the command's own, with a warning, since the command's could
// evict a server's uploads.
func (s Sources) applyEach(flags []*kong.Flag, command *kong.Node) (warnings []string, err error) {
	acmeDomains, _ := s.Lookup("ACME_DOMAINS")
	for _, flag := range flags {
		if !isSetting(flag.Value) {
			continue
		}
		preset := presetOf(flag.Value, command)
		switch usual := flag.Tag.Get("preset"); {
		case preset != usual && s.mayEvictUploads(flag):
			warnings = append(warnings, fmt.Sprintf("STORAGE_PATH is from .env and may hold a server's uploads, so %s is %s, not %s; set it to choose",
				settingName(flag.Value), usual, preset))
			preset = usual
		case preset == usual && acmeDomains != "" && flag.Tag.Has("acme"):
			preset = flag.Tag.Get("acme")
		}
		err = errors.Join(err, s.apply(flag.Value, preset))
	}
	return warnings, err
}

// LoadSubset sets the settings of a command that takes only a few of the server's, and ignores
// other variables. Its errors are usage errors.
func LoadSubset(ctx *kong.Context, p console.Process, flags Flags) error {
	from, err := openSources(p, flags)
	if err != nil {
		return err
	}
	if _, err := from.ApplyAll(ctx); err != nil {
		return console.UsageError{Err: err}
	}
	return nil
}

// Load fills s from the flags, the environment and .env, and checks the settings together. ctx must
// be the parsed command that embeds s. Load also reports unsupported settings, and warns of unknown
// names in .env. Its errors are usage errors.
func (s *Settings) Load(ctx *kong.Context, p console.Process, flags Flags) (warnings []string, err error) {
	from, err := openSources(p, flags)
	if err != nil {
		return nil, err
	}
	warnings, err = from.ApplyAll(ctx)
	unknown := maps.Clone(from.dotenv)
	delete(unknown, ServerVariable)
	delete(unknown, SecretKeyVariable)
	for _, flag := range ctx.Flags() {
		delete(unknown, settingName(flag.Value))
		delete(unknown, flag.Tag.Get("alias"))
	}
	for _, unsupported := range unsupportedSettings(slices.Concat(p.EnvNames, slices.Collect(maps.Keys(from.dotenv)))) {
		warning, fatal := unsupported.check(from)
		if err = errors.Join(err, fatal); warning != "" {
			warnings = append(warnings, warning)
		}
		delete(unknown, unsupported.name)
	}
	if err != nil {
		return nil, console.UsageError{Err: err}
	}
	if len(unknown) > 0 {
		names := console.Printable(strings.Join(slices.Sorted(maps.Keys(unknown)), ", "))
		warnings = append(warnings, ".env has names that are not settings of this version, and are ignored: "+names)
	}
	more, err := s.complete(from)
	if err != nil {
		return nil, console.UsageError{Err: err}
	}
	return append(warnings, more...), nil
}

// mayEvictUploads reports whether flag is an unset storage setting while STORAGE_PATH comes from
// .env. Every command run in this folder then uses that store, so it may hold a server's uploads.
func (s Sources) mayEvictUploads(flag *kong.Flag) bool {
	_, folderOrigin := s.Lookup("STORAGE_PATH")
	text, _ := s.Lookup(settingName(flag.Value))
	return folderOrigin == ".env" && flag.Tag.Get("group") == "Storage" && text == ""
}

// nameInUse returns the variable to read a setting from. That is its alias if only the alias is
// set, or if the alias is in the environment and the setting's own name only in .env.
func (s Sources) nameInUse(value *kong.Value) string {
	name, alias := settingName(value), value.Tag.Get("alias")
	_, own := s.Lookup(name)
	if _, other := s.Lookup(alias); alias != "" && other != "" && (own == "" || own == ".env" && other != ".env") {
		return alias
	}
	return name
}

// apply parses one setting's text, or preset if it is unset, into its field. It rejects any text
// that holds an nsec. The error names the setting and where its text came from.
func (s Sources) apply(value *kong.Value, preset string) (err error) {
	name := s.nameInUse(value)
	if err := s.CheckDotenvLine(name); err != nil {
		return err
	}
	text, origin := s.Lookup(name)
	if text == "" {
		text, origin = preset, "its default"
	}
	switch {
	case pubkey.HideSecrets(text) != text:
		err = errors.New("holds a secret key (nsec), which no setting takes; keys are given as npub")
	case text != "":
		err = value.Target.Addr().Interface().(Value).Set(text)
	}
	if err != nil {
		return fmt.Errorf("%s (from %s) %w", name, origin, err)
	}
	return nil
}
