package main

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"reflect"
	"slices"
	"strings"

	"github.com/alecthomas/kong"

	"github.com/drupe-cache/drupe/internal/pubkey"
)

// settingValue is a setting's type. Its errors say what the setting takes, and
// do not repeat the text, which may be a secret typed in the wrong place.
type settingValue interface{ set(text string) error }

// flagTexts is a kong mapper that only collects what each flag said, by setting
// name. So a value is read the same way wherever it comes from.
type flagTexts map[string]string

func (f flagTexts) Decode(ctx *kong.DecodeContext, _ reflect.Value) error {
	var text string
	err := ctx.Scan.PopValueInto("a", &text)
	name := settingName(ctx.Value)
	if ctx.Value.Target.Kind() == reflect.Slice { // a list may be given in several flags
		text = f[name] + "," + text
	}
	f[name] = text
	return err
}

// switchFlags takes "--flag" alone as true, and also "--flag=false" and "--flag false".
type switchFlags struct{ flagTexts }

func (switchFlags) IsBool() bool { return true }

func (f switchFlags) Decode(ctx *kong.DecodeContext, target reflect.Value) error {
	next := ctx.Scan.Peek()
	if next.Type == kong.FlagValueToken || next.IsValue() && new(toggle).set(next.String()) == nil {
		return f.flagTexts.Decode(ctx, target)
	}
	f.flagTexts[settingName(ctx.Value)] = "true"
	return nil
}

func isSetting(value *kong.Value) bool {
	_, ok := value.Target.Addr().Interface().(settingValue)
	return ok
}

func settingName(value *kong.Value) string {
	return cmp.Or(value.Tag.Get("variable"), strings.ToUpper(strings.ReplaceAll(value.Name, "-", "_")))
}

// sources are where a setting's text can come from.
type sources struct {
	flags  flagTexts
	getenv func(string) string
	dotenv map[string]string
	// badLines of .env count only for a name that is asked for.
	badLines []badLine
}

// lookUp returns the first text that is not empty, and where it was found.
func (s sources) lookUp(name string) (text, origin string) {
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

// tidy drops stray commas, and the quotes that Docker's --env-file and Windows' set leave on.
func tidy(text string) string {
	text = strings.Trim(text, ", \t\r\n")
	if len(text) >= 2 && (text[0] == '"' || text[0] == '\'') && text[len(text)-1] == text[0] {
		text = strings.Trim(text[1:len(text)-1], ", \t\r\n")
	}
	return text
}

func openSources(p process, flags flagTexts) (sources, error) {
	dotenv, err := readDotenv(p.dotenvPath, p.getenv)
	if err != nil {
		return sources{}, usageError{err}
	}
	return sources{flags: flags, getenv: p.getenv, dotenv: dotenv}, nil
}

// openClientSources allows for a .env that is another project's, or a stranger's. It is
// not given the environment to expand, or it could put any secret into a server's address.
func openClientSources(p process, flags flagTexts) sources {
	dotenv, badLines, err := scanDotenv(p.dotenvPath, func(string) string { return "" })
	if err != nil {
		p.say("warning: going on without .env: " + err.Error())
	}
	return sources{flags, p.getenv, dotenv, badLines}
}

// checkLine fails if a name is left to .env, whose line for it cannot be read.
func (s sources) checkLine(name string) error {
	i := slices.IndexFunc(s.badLines, func(line badLine) bool { return line.name == name })
	if _, origin := s.lookUp(name); i < 0 || origin != "" && origin != ".env" {
		return nil
	}
	return fmt.Errorf("%w\nMend that line, or set %s in the environment; this command fills in only names that .env itself sets", s.badLines[i].err, name)
}

// applyAll gives every setting of the selected command its value, and reports all that are wrong at once.
func (s sources) applyAll(ctx *kong.Context) (warnings []string, err error) {
	return s.applyEach(ctx.Flags(), ctx.Selected())
}

// serverSettings returns the named ones as "drupe serve" would read them here, and leaves the others empty.
func (s sources) serverSettings(ctx *kong.Context, names ...string) (*settings, error) {
	serve := ctx.Model.DefaultCmd
	named := slices.DeleteFunc(slices.Clone(serve.Flags), func(flag *kong.Flag) bool { return !slices.Contains(names, settingName(flag.Value)) })
	serve.Target.SetZero()
	_, err := s.applyEach(named, serve)
	return new(serve.Target.Interface().(serveCommand).Settings), err
}

func (s sources) applyEach(flags []*kong.Flag, command *kong.Node) (warnings []string, err error) {
	acmeDomains, _ := s.lookUp("ACME_DOMAINS")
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
func loadOwnSettings(ctx *kong.Context, p process, flags flagTexts) error {
	from, err := openSources(p, flags)
	if err != nil {
		return err
	}
	if _, err := from.applyAll(ctx); err != nil {
		return usageError{err}
	}
	return nil
}

// load also names what is set but not served, and checks the settings together.
func (s *settings) load(ctx *kong.Context, p process, flags flagTexts) (warnings []string, err error) {
	from, err := openSources(p, flags)
	if err != nil {
		return nil, err
	}
	warnings, err = from.applyAll(ctx)
	unknown := maps.Clone(from.dotenv)
	delete(unknown, serverVariable)
	delete(unknown, secretKeyVariable)
	for _, flag := range ctx.Flags() {
		delete(unknown, settingName(flag.Value))
		delete(unknown, flag.Tag.Get("alias"))
	}
	for _, absent := range absentFeatures(slices.Concat(p.envNames, slices.Collect(maps.Keys(from.dotenv)))) {
		warning, refusal := absent.check(from)
		if err = errors.Join(err, refusal); warning != "" {
			warnings = append(warnings, warning)
		}
		delete(unknown, absent.name)
	}
	if err != nil {
		return nil, usageError{err}
	}
	if len(unknown) > 0 {
		names := printable(strings.Join(slices.Sorted(maps.Keys(unknown)), ", "))
		warnings = append(warnings, ".env has names that are not settings of this version, and are ignored: "+names)
	}
	more, err := s.settle()
	if err != nil {
		return nil, usageError{err}
	}
	return append(warnings, more...), nil
}

// mayEvictUploads is true of a storage limit that is left to its default, for a folder that every command shares.
func (s sources) mayEvictUploads(flag *kong.Flag) bool {
	_, folderOrigin := s.lookUp("STORAGE_PATH")
	text, _ := s.lookUp(settingName(flag.Value))
	return folderOrigin == ".env" && flag.Tag.Get("group") == "Storage" && text == ""
}

// presetOf returns a setting's default under a command.
func presetOf(value *kong.Value, command *kong.Node) string {
	if value.Tag.Has(command.Name) {
		return value.Tag.Get(command.Name)
	}
	return value.Tag.Get("preset")
}

// nameInUse is a setting's alias if only that is set, or is set in a place that beats the other's.
func (s sources) nameInUse(value *kong.Value) string {
	name, alias := settingName(value), value.Tag.Get("alias")
	_, own := s.lookUp(name)
	if _, other := s.lookUp(alias); alias != "" && other != "" && (own == "" || own == ".env" && other != ".env") {
		return alias
	}
	return name
}

func (s sources) apply(value *kong.Value, preset string) (err error) {
	name := s.nameInUse(value)
	if err := s.checkLine(name); err != nil {
		return err
	}
	text, origin := s.lookUp(name)
	if text == "" {
		text, origin = preset, "its default"
	}
	switch {
	case pubkey.HideSecrets(text) != text:
		err = errors.New("holds a secret key (nsec), which no setting takes; keys are given as npub")
	case text != "":
		err = value.Target.Addr().Interface().(settingValue).set(text)
	}
	if err != nil {
		return fmt.Errorf("%s (from %s) %w", name, origin, err)
	}
	return nil
}
