package config

import (
	"os"
	"reflect"
	"strings"
	"testing"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

func TestDotenvAsPeopleSaveIt(t *testing.T) {
	const path = `C:\new\files\café #1\`
	a, b := alice.Npub(), bob.Npub()
	clean := "MAX_TOTAL_SIZE=5GB\nSTORAGE_PATH='" + path + "'\nALLOWED_NPUBS=" + a + "," + b + "\n"
	want := load(t, nil, clean)
	if want.StoragePath != path || want.MaxTotalSize != 5<<30 || len(want.AllowedNpubs) != 2 {
		t.Fatalf("the clean file gives %+v", want)
	}
	crlf := strings.ReplaceAll(clean, "\n", "\r\n")
	encoded := func(e encoding.Encoding) string {
		text, err := e.NewEncoder().String(crlf)
		must(t, err)
		return text
	}
	with := func(pairs ...string) string { return strings.NewReplacer(pairs...).Replace(clean) }

	for name, dotenv := range map[string]string{
		"byte-order mark":      "\ufeff" + clean,
		"CRLF":                 crlf,
		"CR":                   with("\n", "\r"),
		"UTF-16":               encoded(unicode.UTF16(unicode.LittleEndian, unicode.UseBOM)),
		"UTF-16 big-endian":    encoded(unicode.UTF16(unicode.BigEndian, unicode.UseBOM)),
		"UTF-16 with no mark":  encoded(unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)),
		"UTF-32":               encoded(utf32.UTF32(utf32.LittleEndian, utf32.UseBOM)),
		"no last line end":     strings.TrimSpace(clean),
		"double quotes":        with("'", `"`, "5GB", `"5GB"`),
		"curly quotes":         with("='", "=“", "'\n", "”\n"),
		"quoted entries":       with(a, `"`+a+`"`, b, ` "`+b+`"`),
		"list over lines":      with(a, "\"\n  "+a, b, "\n  "+b+",\n\""),
		"export and spaces":    with("MAX_", "export MAX_", "ALLOWED_", "\t ALLOWED_", "=", " \u00a0= "),
		"lower case":           with("MAX_TOTAL_SIZE", "max_total_size"),
		"comments":             "# it's caf\xe9\n\n; more\nPUBLIC_URL= # later\n" + with("\n", " # why # and more\n"),
		"trailing semicolons":  with("\n", ";\n"),
		"trailing commas":      with("\n", ",\n"),
		"repeated and derived": "MAX_TOTAL_SIZE=1\nMAX_TOTAL_SIZE=5\n" + with("5GB", "${max_total_size}$UNIT"),
	} {
		got, warnings, err := tryLoad(t, env{"UNIT": "GB"}, dotenv)
		if err != nil || warnings != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%s: got %+v, %q, %v", name, got, warnings, err)
		}
	}
}

func TestBrokenDotenvNamesTheLineAndNotItsText(t *testing.T) {
	for dotenv, mentions := range map[string]string{
		"A=1\r\n\r\nhunter2\r\n":                 "line 3: expected NAME=value",
		"A=1\nB=\"hunter2\nC=\"x\"\n":            "line 2: the value of B has a quote that is not closed",
		"A='hunter2' x":                          "text after its closing quote",
		"A=hunter2\xe9":                          "not UTF-8",
		"A=hunter2${NOWHERE}":                    "${NAME} that is not set",
		"A=${B:-hunter2}":                        "more than a name",
		"export A=hunter2 B=2":                   "a line of its own",
		"A=hunter2\nB\x00=\x00":                  "mixes two encodings",
		strings.Repeat("#", 1<<20+1):             "larger than 1 MB",
		"A=x\n" + strings.Repeat("A=$A$A\n", 64): "larger than 1 MB",
	} {
		if _, _, err := tryLoad(t, nil, dotenv); err == nil || !strings.Contains(err.Error(), mentions) || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%.40q: got %v", dotenv, err)
		}
	}
}

func TestFolderNamedDotenvIsIgnored(t *testing.T) {
	if values, err := readDotenv(t.TempDir(), os.Getenv); values != nil || err != nil {
		t.Errorf("got %v, %v", values, err)
	}
}
