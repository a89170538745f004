package layout

import (
	"bytes"
	"go/parser"
	"go/token"
	"io/fs"
	"os"
	"path"
	"slices"
	"strings"
	"testing"
)

const (
	module         = "github.com/drupe-cache/drupe/"
	maxSourceLines = 5000
)

// sourcePackage describes a folder's Go files that are not tests, for all systems together.
type sourcePackage struct {
	name, comment string
	lines         int
	// imports are the folders of this module that the files import.
	imports []string
}

// readPackages returns each folder that has Go files, by its path from the module's root.
func readPackages(t *testing.T) map[string]*sourcePackage {
	root, packages := os.DirFS("../../.."), map[string]*sourcePackage{}
	err := fs.WalkDir(root, ".", func(name string, entry fs.DirEntry, err error) error {
		switch {
		case err != nil:
			return err
		case entry.IsDir() && name != "." && (entry.Name()[0] == '.' || name == "files" || slices.Contains([]string{"testdata", "node_modules"}, entry.Name())):
			return fs.SkipDir
		case path.Ext(name) != ".go":
			return nil
		}
		p := packages[path.Dir(name)]
		if p == nil {
			p = &sourcePackage{}
			packages[path.Dir(name)] = p
		}
		if strings.HasSuffix(name, "_test.go") {
			return nil
		}
		return p.addFile(root, name)
	})
	if err != nil || packages["cmd/drupe"] == nil {
		t.Fatalf("found %d packages: %v", len(packages), err)
	}
	return packages
}

func (p *sourcePackage) addFile(root fs.FS, name string) error {
	text, err := fs.ReadFile(root, name)
	if err != nil {
		return err
	}
	file, err := parser.ParseFile(token.NewFileSet(), name, text, parser.ImportsOnly|parser.ParseComments)
	if err != nil {
		return err
	}
	p.name = file.Name.Name
	p.comment += file.Doc.Text()
	p.lines += bytes.Count(text, []byte("\n"))
	for _, spec := range file.Imports {
		if dir, ok := strings.CutPrefix(strings.Trim(spec.Path.Value, `"`), module); ok {
			p.imports = append(p.imports, dir)
		}
	}
	return nil
}

func within(dir, parent string) bool { return strings.HasPrefix(dir+"/", parent+"/") }

func TestNoPackageIsTooLarge(t *testing.T) {
	for dir, p := range readPackages(t) {
		if p.lines > maxSourceLines {
			t.Errorf("%s has %d source lines, and may have %d", dir, p.lines, maxSourceLines)
		}
	}
}

func TestEachPackageOpensWithAComment(t *testing.T) {
	for dir, p := range readPackages(t) {
		want := "Package " + path.Base(dir) + " "
		if p.name == "main" {
			want = "Command " + path.Base(dir) + " "
		}
		if !strings.HasPrefix(p.comment, want) {
			t.Errorf("%s needs a comment that begins %q, in a file that is not a test", dir, want)
		}
	}
}

func TestImportsPointOneWay(t *testing.T) {
	// Each top folder may depend on itself, on internal, and on these, also by way of internal.
	allowed := map[string][]string{
		"cmd":      {"web", "blossom", "upstream", "cache", "wot"},
		"web":      {"upstream", "cache", "wot"},
		"blossom":  {"upstream", "cache", "wot"},
		"upstream": {"cache"},
		"cache":    {},
		"wot":      {},
	}
	packages := readPackages(t)
	for dir := range packages {
		top, _, _ := strings.Cut(dir, "/")
		if top == "internal" {
			continue
		}
		if allowed[top] == nil {
			t.Errorf("%s is in no known top folder", dir)
		}
		for reached := []string{dir}; len(reached) > 0; reached = reached[1:] {
			for _, imported := range slices.Compact(slices.Sorted(slices.Values(packages[reached[0]].imports))) {
				if other, _, _ := strings.Cut(imported, "/"); other == "internal" {
					reached = append(reached, imported)
				} else if other != top && !slices.Contains(allowed[top], other) {
					t.Errorf("%s may not depend on %s, which %s imports", dir, imported, reached[0])
				}
			}
		}
	}
}

func TestProductImportsNoTestSupport(t *testing.T) {
	for dir, p := range readPackages(t) {
		for _, imported := range p.imports {
			if within(imported, "internal/test") && !within(dir, "internal/test") {
				t.Errorf("%s imports %s", dir, imported)
			}
		}
	}
}
