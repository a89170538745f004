package compat_test

import (
	"flag"
	"go/ast"
	"go/parser"
	"go/token"
	"go/types"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/drupe-cache/drupe/internal/test/testkit"
)

var renew = flag.Bool("renew", false, "at a release, move the lines of testdata/api-added.txt to testdata/api.txt")

const (
	baselineHeader = "# The exported Go API of the last release. Only -renew changes this file; see docs/development.md.\n"
	addedHeader    = "# What has been exported on purpose since the last release, in the form of api.txt.\n"
)

// without returns the lines that are not among the others.
func without(lines, others []string) []string {
	return slices.DeleteFunc(slices.Clone(lines), func(line string) bool { return slices.Contains(others, line) })
}

// This does the job of apidiff, which cannot be used: it calls a type that has become an
// alias of an internal one incompatible, and does not compare that type's fields and methods.
func TestAPIMatchesTheBaseline(t *testing.T) {
	current, released, added := listAPI(publicPackages(t)), fixture(t, "api.txt"), fixture(t, "api-added.txt")
	for problem, lines := range map[string][]string{
		"the release had these, and they are gone or changed":                             without(released, current),
		"these are new; make them private, or list them in testdata/api-added.txt":        without(current, slices.Concat(released, added)),
		"testdata/api-added.txt lists these, but they are not exported or were not added": without(added, without(current, released)),
	} {
		if len(lines) > 0 {
			t.Errorf("%s:\n%s", problem, strings.Join(lines, "\n"))
		}
	}
	if *renew && !t.Failed() {
		testkit.Must(t, os.WriteFile("testdata/api.txt", []byte(baselineHeader+strings.Join(current, "\n")+"\n"), 0o644))
		testkit.Must(t, os.WriteFile("testdata/api-added.txt", []byte(addedHeader), 0o644))
	}
}

type importerFunc func(path string) (*types.Package, error)

func (f importerFunc) Import(path string) (*types.Package, error) { return f(path) }

// listSource returns the listing of a package p, which may import a package p/internal/blob.
func listSource(t *testing.T, public, internal string) []string {
	t.Helper()
	check := func(path, source string, imported *types.Package) *types.Package {
		files := token.NewFileSet()
		file, err := parser.ParseFile(files, path, source, 0)
		testkit.Must(t, err)
		config := types.Config{Importer: importerFunc(func(string) (*types.Package, error) { return imported, nil })}
		checked, err := config.Check(module+path, files, []*ast.File{file}, nil)
		testkit.Must(t, err)
		return checked
	}
	blob := check("p/internal/blob", "package blob;"+internal, nil)
	return listAPI([]*types.Package{check("p", `package p; import "blob";`+public, blob)})
}

func TestListingSeesThroughAliases(t *testing.T) {
	const (
		declarations = "type Hash [32]byte; func (Hash) String() string; func (Hash) path() string; type Info struct{ Hash Hash; Size int64 }"
		aliases      = "type Hash = blob.Hash; type Info = blob.Info; func Get(hash blob.Hash) *Info"
	)
	before := listSource(t, declarations+"; func Get(h Hash) *Info; var _ blob.T", "type T int")
	for _, c := range []struct{ name, from, to, lost, gained string }{
		{name: "the same shape"},
		{"a private method made public", "path()", "Path()", "", "p.Hash.Path method func() (string)"},
		{"another field type", "Size int64", "Size int", "p.Info.Size field int64", "p.Info.Size field int"},
		{"a pointer receiver", "(Hash) String", "(*Hash) String", "p.Hash.String method func() (string)", "p.Hash.String pointer method func() (string)"},
		{"no longer comparable", "Size int64", "Size int64; spans []int", "p.Info is comparable", ""},
		{"a promoted field", "int64 }", "int64; extra }; type extra struct{ Age int }", "", "p.Info.Age field int"},
	} {
		after := listSource(t, aliases, strings.Replace(declarations, c.from, c.to, 1))
		lost, gained := strings.Join(without(before, after), "\n"), strings.Join(without(after, before), "\n")
		if lost != c.lost || gained != c.gained {
			t.Errorf("%s: lost %q and gained %q, want %q and %q", c.name, lost, gained, c.lost, c.gained)
		}
	}
}
