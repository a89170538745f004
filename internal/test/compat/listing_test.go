package compat_test

import (
	"fmt"
	"go/importer"
	"go/token"
	"go/types"
	"io"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"github.com/drupe-cache/drupe/internal/test/testkit"
)

const module = "github.com/drupe-cache/drupe/"

// goList runs go list, and returns the words that it prints.
func goList(t *testing.T, args ...string) []string {
	t.Helper()
	command := exec.Command("go", append([]string{"list"}, args...)...)
	command.Stderr = os.Stderr
	out, err := command.Output()
	testkit.Must(t, err)
	return strings.FieldsFunc(string(out), func(r rune) bool { return r == '\n' || r == '\t' })
}

// publicPackages loads the types of each package that another module can import.
func publicPackages(t *testing.T) (packages []*types.Package) {
	paths := goList(t, "-f", `{{if ne .Name "main"}}{{.ImportPath}}{{end}}`, module+"...")
	paths = slices.DeleteFunc(paths, func(path string) bool { return strings.Contains(path+"/", "/internal/") })
	exportFiles := map[string]string{}
	for pair := range slices.Chunk(goList(t, append([]string{"-export", "-f", "{{.ImportPath}}\t{{.Export}}"}, paths...)...), 2) {
		exportFiles[pair[0]] = pair[1]
	}
	loader := importer.ForCompiler(token.NewFileSet(), "gc", func(path string) (io.ReadCloser, error) { return os.Open(exportFiles[path]) })
	for _, path := range paths {
		loaded, err := loader.Import(path)
		testkit.Must(t, err)
		packages = append(packages, loaded)
	}
	return packages
}

// listing describes an API as lines of text, one for each fact that a caller can rely on.
// A type that is an alias of an internal type gives the same lines as one defined in place.
type listing struct {
	lines []string
	// publicNames has the exported name of each internal type that a public package aliases.
	publicNames map[*types.TypeName]string
}

// listAPI returns the sorted lines for all that the packages export.
func listAPI(packages []*types.Package) []string {
	l := &listing{publicNames: map[*types.TypeName]string{}}
	var exported []types.Object
	for _, p := range packages {
		for _, name := range p.Scope().Names() {
			if token.IsExported(name) {
				exported = append(exported, p.Scope().Lookup(name))
			}
		}
	}
	for _, object := range exported {
		_, isType := object.(*types.TypeName)
		if named, ok := types.Unalias(object.Type()).(*types.Named); ok && isType && strings.Contains(qualified(named.Obj()), "internal/") {
			l.publicNames[named.Obj()] = qualified(object)
		}
	}
	for _, object := range exported {
		switch name := qualified(object); object := object.(type) {
		case *types.Const:
			l.add("%s const %s = %s", name, l.format(object.Type()), object.Val().ExactString())
		case *types.Var:
			l.add("%s var %s", name, l.format(object.Type()))
		case *types.Func:
			l.add("%s %s", name, l.format(object.Type()))
		case *types.TypeName:
			l.addType(name, object.Type())
		}
	}
	slices.Sort(l.lines)
	return slices.Compact(l.lines)
}

// qualified returns a name after its package's path, which is relative for this module's packages.
func qualified(object types.Object) string {
	if object.Pkg() == nil {
		return object.Name()
	}
	return strings.TrimPrefix(object.Pkg().Path(), module) + "." + object.Name()
}

func (l *listing) add(format string, args ...any) {
	l.lines = append(l.lines, fmt.Sprintf(format, args...))
}

// addType lists a type with its fields and methods. An interface's methods are all on one
// line, since adding one breaks the implementations.
func (l *listing) addType(name string, t types.Type) {
	if target := l.format(t); target != name {
		l.add("%s type = %s", name, target)
		return
	}
	if types.IsInterface(t) {
		l.add("%s type %s", name, l.format(t.Underlying()))
		return
	}
	if types.Comparable(t) {
		l.add("%s is comparable", name)
	}
	if fields, ok := t.Underlying().(*types.Struct); ok {
		l.add("%s type struct", name)
		l.addFields(name, fields)
	} else {
		l.add("%s type %s", name, l.format(t.Underlying()))
	}
	onValue := types.NewMethodSet(t)
	for method := range types.NewMethodSet(types.NewPointer(t)).Methods() {
		if object := method.Obj(); object.Exported() && onValue.Lookup(nil, object.Name()) != nil {
			l.add("%s.%s method %s", name, object.Name(), l.format(method.Type()))
		} else if object.Exported() {
			l.add("%s.%s pointer method %s", name, object.Name(), l.format(method.Type()))
		}
	}
}

// addFields lists the exported fields, and those promoted from embedded private structs.
func (l *listing) addFields(owner string, fields *types.Struct) {
	for i := range fields.NumFields() {
		field, kind, tag := fields.Field(i), "field", ""
		if field.Embedded() {
			kind = "embedded field"
		}
		if fields.Tag(i) != "" {
			tag = " `" + fields.Tag(i) + "`"
		}
		inner := field.Type().Underlying()
		if pointer, ok := inner.(*types.Pointer); ok {
			inner = pointer.Elem().Underlying()
		}
		if field.Exported() {
			l.add("%s.%s %s %s%s", owner, field.Name(), kind, l.format(field.Type()), tag)
		} else if promoted, ok := inner.(*types.Struct); ok && field.Embedded() {
			l.addFields(owner, promoted)
		}
	}
}

// format writes a type with its public name, and with no names of parameters.
func (l *listing) format(t types.Type) string {
	switch t := types.Unalias(t).(type) {
	case *types.Named:
		if name, ok := l.publicNames[t.Obj()]; ok {
			return name
		}
		if t.TypeParams().Len() == 0 {
			return qualified(t.Obj())
		}
	case *types.Basic:
		return types.Typ[t.Kind()].Name() // so that byte and uint8 are the same
	case *types.Pointer:
		return "*" + l.format(t.Elem())
	case *types.Slice:
		return "[]" + l.format(t.Elem())
	case *types.Array:
		return fmt.Sprintf("[%d]%s", t.Len(), l.format(t.Elem()))
	case *types.Map:
		return fmt.Sprintf("map[%s]%s", l.format(t.Key()), l.format(t.Elem()))
	case *types.Signature:
		if t.TypeParams().Len() == 0 {
			return strings.TrimSuffix("func"+l.formatTuple(t.Params(), t.Variadic())+" "+l.formatTuple(t.Results(), false), " ()")
		}
	case *types.Interface:
		var methods []string
		for method := range t.Methods() {
			methods = append(methods, method.Name()+strings.TrimPrefix(l.format(method.Type()), "func"))
		}
		return "interface{" + strings.Join(methods, "; ") + "}"
	}
	return t.String()
}

func (l *listing) formatTuple(tuple *types.Tuple, variadic bool) string {
	var parts []string
	for variable := range tuple.Variables() {
		parts = append(parts, l.format(variable.Type()))
	}
	if last := len(parts) - 1; variadic {
		parts[last] = "..." + strings.TrimPrefix(parts[last], "[]")
	}
	return "(" + strings.Join(parts, ", ") + ")"
}
