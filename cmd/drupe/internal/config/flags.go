package config

import (
	"cmp"
	"fmt"
	"reflect"
	"strings"

	"github.com/alecthomas/kong"
)

// Value is the interface of every setting's type. Set parses the setting's text, which is never
// empty. Its errors complete a sentence that starts with the setting's name, and say what the
// setting takes. They never repeat the text, which may be a secret typed in the wrong place.
type Value interface{ Set(text string) error }

// Flags holds the unparsed text of each setting's flag, by the name of the setting's variable. It
// is a kong mapper that only collects, so that a value is parsed the same way whatever its source.
type Flags map[string]string

// Mappers returns the kong options that send the flags of type "setting" and "switch" to f.
func (f Flags) Mappers() []kong.Option {
	return []kong.Option{kong.NamedMapper("setting", f), kong.NamedMapper("switch", switchMapper{f})}
}

// Decode records the text of one flag. Repeated flags of a list are joined with commas.
func (f Flags) Decode(ctx *kong.DecodeContext, _ reflect.Value) error {
	var text string
	err := ctx.Scan.PopValueInto("a", &text)
	name := settingName(ctx.Value)
	if ctx.Value.Target.Kind() == reflect.Slice { // a list may be given in several flags
		text = f[name] + "," + text
	}
	f[name] = text
	return err
}

// switchMapper is the kong mapper for boolean settings. It takes "--flag" alone as true, and also
// accepts "--flag=false" and "--flag false".
type switchMapper struct{ Flags }

func (switchMapper) IsBool() bool { return true }

func (f switchMapper) Decode(ctx *kong.DecodeContext, target reflect.Value) error {
	next := ctx.Scan.Peek()
	if next.Type == kong.FlagValueToken || next.IsValue() && new(Toggle).Set(next.String()) == nil {
		return f.Flags.Decode(ctx, target)
	}
	f.Flags[settingName(ctx.Value)] = "true"
	return nil
}

// isSetting reports whether a flag's type is a Value.
func isSetting(value *kong.Value) bool {
	_, ok := value.Target.Addr().Interface().(Value)
	return ok
}

// settingName returns the name of a flag's environment variable: its "variable" tag, or else the
// flag's name in upper case with underscores.
func settingName(value *kong.Value) string {
	return cmp.Or(value.Tag.Get("variable"), strings.ToUpper(strings.ReplaceAll(value.Name, "-", "_")))
}

// presetOf returns a setting's default under a command: its tag with the command's name, or else
// its "preset" tag.
func presetOf(value *kong.Value, command *kong.Node) string {
	if value.Tag.Has(command.Name) {
		return value.Tag.Get(command.Name)
	}
	return value.Tag.Get("preset")
}

// DescribeFlags returns a help formatter that adds to each setting its variable and its default
// under the command.
func DescribeFlags(command *kong.Node) kong.HelpValueFormatter {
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
