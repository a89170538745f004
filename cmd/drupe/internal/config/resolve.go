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

// sources are where a setting's text can come from.
type Sources struct {
	flags  Flags
	getenv func(string) string
	dotenv map[string]string
	// badLines of .env count only for a name that is asked for.
	badLines []badLine
}

// lookUp returns the first text that is not empty, and where it was found.
func (s Sources) Lookup(name string) (text, origin string) {
	for _, source := range [][2]string{
		{s.flags[name], "the command line"},
		{s.getenv(name), "the environment"},
		{s.dotenv[name], ".env"},
	} {
		if text := tidy(source[0]); text != "" {
			return text, source[1]
		}
	}
	return "", ""
}

// HasFlag reports whether the command line gives the named setting a value.
func (s Sources) HasFlag(name string) bool { return tidy(s.flags[name]) != "" }

// tidy drops stray commas, and the quotes that Docker's --env-file and Windows' set leave on.
func tidy(text string) string {
	text = strings.Trim(text, ", \t\r\n")
	if len(text) >= 2 && (text[0] == '"' || text[0] == '\'') && text[len(text)-1] == text[0] {
		text = strings.Trim(text[1:len(text)-1], ", \t\r\n")
	}
	return text
}

func openSources(p console.Process, flags Flags) (Sources, error) {
	dotenv, err := readDotenv(p.DotenvPath, p.Getenv)
	if err != nil {
		return Sources{}, console.UsageError{Err: err}
	}
	return Sources{flags: flags, getenv: p.Getenv, dotenv: dotenv}, nil
}

// openClientSources allows for a .env that is another project's, or a stranger's. It is
// not given the environment to expand, or it could put any secret into a server's address.
func OpenClientSources(p console.Process, flags Flags) Sources {
	dotenv, badLines, err := scanDotenv(p.DotenvPath, func(string) string { return "" })
	if err != nil {
		p.Say("warning: going on without .env: " + err.Error())
	}
	return Sources{flags, p.Getenv, dotenv, badLines}
}

// checkLine fails if a name is left to .env, whose line for it cannot be read.
func (s Sources) CheckDotenvLine(name string) error {
	i := slices.IndexFunc(s.badLines, func(line badLine) bool { return line.name == name })
	if _, origin := s.Lookup(name); i < 0 || origin != "" && origin != ".env" {
		return nil
	}
	return fmt.Errorf("%w\nMend that line, or set %s in the environment; this command fills in only names that .env itself sets", s.badLines[i].err, name)
}

// applyAll gives every setting of the selected command its value, and reports all that are wrong at once.
func (s Sources) ApplyAll(ctx *kong.Context) (warnings []string, err error) {
	return s.applyEach(ctx.Flags(), ctx.Selected())
}

// serverSettings returns the named ones as "drupe serve" would read them here, and leaves the others empty.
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

// loadOwnSettings is for a command that takes a few of the server's settings, and ignores the rest.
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

// load also names what is set but not served, and checks the settings together.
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
	for _, absent := range absentFeatures(slices.Concat(p.EnvNames, slices.Collect(maps.Keys(from.dotenv)))) {
		warning, refusal := absent.check(from)
		if err = errors.Join(err, refusal); warning != "" {
			warnings = append(warnings, warning)
		}
		delete(unknown, absent.name)
	}
	if err != nil {
		return nil, console.UsageError{Err: err}
	}
	if len(unknown) > 0 {
		names := console.Printable(strings.Join(slices.Sorted(maps.Keys(unknown)), ", "))
		warnings = append(warnings, ".env has names that are not settings of this version, and are ignored: "+names)
	}
	more, err := s.settle()
	if err != nil {
		return nil, console.UsageError{Err: err}
	}
	return append(warnings, more...), nil
}

// mayEvictUploads is true of a storage limit that is left to its default, for a folder that every command shares.
func (s Sources) mayEvictUploads(flag *kong.Flag) bool {
	_, folderOrigin := s.Lookup("STORAGE_PATH")
	text, _ := s.Lookup(settingName(flag.Value))
	return folderOrigin == ".env" && flag.Tag.Get("group") == "Storage" && text == ""
}

// nameInUse is a setting's alias if only that is set, or is set in a place that beats the other's.
func (s Sources) nameInUse(value *kong.Value) string {
	name, alias := settingName(value), value.Tag.Get("alias")
	_, own := s.Lookup(name)
	if _, other := s.Lookup(alias); alias != "" && other != "" && (own == "" || own == ".env" && other != ".env") {
		return alias
	}
	return name
}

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
