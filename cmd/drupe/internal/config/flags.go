package config

import (
	"cmp"
	"fmt"
	"reflect"
	"strings"

	"github.com/alecthomas/kong"
)

// settingValue is a setting's type. Its errors say what the setting takes, and
// do not repeat the text, which may be a secret typed in the wrong place.
type Value interface{ Set(text string) error }

// flagTexts is a kong mapper that only collects what each flag said, by setting
// name. So a value is read the same way wherever it comes from.
type Flags map[string]string

// Mappers returns the kong options that send the flags of type "setting" and "switch" to f.
func (f Flags) Mappers() []kong.Option {
	return []kong.Option{kong.NamedMapper("setting", f), kong.NamedMapper("switch", switchFlags{f})}
}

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

// switchFlags takes "--flag" alone as true, and also "--flag=false" and "--flag false".
type switchFlags struct{ Flags }

func (switchFlags) IsBool() bool { return true }

func (f switchFlags) Decode(ctx *kong.DecodeContext, target reflect.Value) error {
	next := ctx.Scan.Peek()
	if next.Type == kong.FlagValueToken || next.IsValue() && new(Toggle).Set(next.String()) == nil {
		return f.Flags.Decode(ctx, target)
	}
	f.Flags[settingName(ctx.Value)] = "true"
	return nil
}

func isSetting(value *kong.Value) bool {
	_, ok := value.Target.Addr().Interface().(Value)
	return ok
}

func settingName(value *kong.Value) string {
	return cmp.Or(value.Tag.Get("variable"), strings.ToUpper(strings.ReplaceAll(value.Name, "-", "_")))
}

// presetOf returns a setting's default under a command.
func presetOf(value *kong.Value, command *kong.Node) string {
	if value.Tag.Has(command.Name) {
		return value.Tag.Get(command.Name)
	}
	return value.Tag.Get("preset")
}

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
