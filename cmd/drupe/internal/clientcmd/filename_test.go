package clientcmd

import (
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"unicode/utf8"
)

func TestAStrangersNameBecomesOnePlainFile(t *testing.T) {
	for given, want := range map[string]string{
		"café ☕.jpg": "café ☕.jpg", "../../etc/passwd": "passwd", `C:\Windows\x.exe`: "x.exe", "..": "", "a/": "", " . ": "",
		".bashrc": "_.bashrc", " .env": "_.env", "-rf": "_-rf", "NUL.txt": "_NUL.txt", "console.txt": "console.txt", "a:stream": "a_stream",
		"\x1b[2J\u202egpj.exe\x00": "_[2J_gpj.exe_", strings.Repeat("é", 300) + ".pdf": strings.Repeat("é", 113) + ".pdf",
	} {
		if got := safeFileName(given); got != want {
			t.Errorf("%q became %q, want %q", given, got, want)
		}
	}
}

func FuzzSafeFileName(f *testing.F) {
	f.Add("../" + strings.Repeat(".", 400) + "\xff")
	f.Fuzz(func(t *testing.T, given string) {
		name := safeFileName(given)
		if name != "" && (!filepath.IsLocal(name) || filepath.Base(name) != name || name[0] == '.' || len(numberedName(name, 1e6)) > 255 || !utf8.ValidString(name)) {
			t.Fatalf("%q became %q", given, name)
		}
	})
}

func TestNamesInAZipDiffer(t *testing.T) {
	names, got := uniqueNames{}, []string{}
	for _, name := range []string{"a.txt", "a (2).txt", "A.txt", "a.txt", "a (3).txt", "b"} {
		got = append(got, names.reserve(name))
	}
	if want := []string{"a.txt", "a (2).txt", "A (3).txt", "a (4).txt", "a (3) (2).txt", "b"}; !slices.Equal(got, want) {
		t.Errorf("got %q", got)
	}
}
