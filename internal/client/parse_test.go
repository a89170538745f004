package client

import (
	"fmt"
	"strings"
	"testing"

	"github.com/drupe-cache/drupe/internal/test/testkit"
)

var someHash = testkit.Hex([]byte("some"))

// spell puts a hash for H and a key for K.
var spell = strings.NewReplacer("H", someHash, "K", testkit.Key("alice").Hex()).Replace

func TestParseRef(t *testing.T) {
	for text, want := range map[string]string{
		"H":                              "H",
		"H.tar.gz":                       "H.tar.gz",
		"H./../x":                        "H",
		"H.a\x1b":                        "H",
		"https://A.test/K/H.jpg?w=1#key": "H.jpg at https://a.test/K/H.jpg?w=1 on https://a.test/K",
		"http://a.test//H":               "H at http://a.test//H on http://a.test",
		"http://a.test/i/big_H/cat.png":  "H at http://a.test/i/big_H/cat.png on http://a.test/i",
		"http://a.test/H00":              " at http://a.test/H00",
		"blossom:H.pdf":                  "H.pdf",
		"Blossom://H?xs=a.test&xs=ftp://b&xs=http%3A%2F%2Fc.test/i&as=K&as=x&sz=7": "H as=K&sz=7&xs=a.test&xs=http%3A%2F%2Fc.test%2Fi",

		"":                     "error",
		"H0":                   "error",
		"a.test/H":             "error",
		"https:///H":           "error",
		"https://me:pw@a/H":    "error",
		"blossom:abc.pdf":      "error",
		"blossom:H.pdf?sz=-1":  "error",
		"file:///etc/H":        "error",
		"http://a.test:70000/": "error",
	} {
		ref, err := ParseRef(spell(text))
		got := strings.TrimRight(ref.Hash+ref.Extension+" "+ref.hintQuery(), " ")
		if ref.URL != nil {
			if got += " at " + ref.URL.String(); ref.Hash != "" {
				got += " on " + ref.Server().URL.String()
			}
		}
		if err != nil {
			got = "error"
		}
		if got != spell(want) {
			t.Errorf("%q: got %s (%v), want %s", text, got, err, want)
		}
	}
}

func TestParseServer(t *testing.T) {
	for text, want := range map[string]string{
		"Blossom.test":          "https://blossom.test",
		"blossom.test:8443/a//": "https://blossom.test:8443/a",
		"bücher.test":           "https://xn--bcher-kva.test",
		"localhost:3000":        "http://localhost:3000",
		"127.0.0.2":             "http://127.0.0.2",
		"[::1]:3000":            "http://[::1]:3000",
		"HTTPS://localhost/":    "https://localhost",
		"localhost.evil.test":   "https://localhost.evil.test",

		"": "", ":3000": "", "a b": "", "wss://a.test": "", "a.test?x": "", "me:pw@a.test": "", "https://me:p/w@a.test": "", someHash: "",
	} {
		if server, err := ParseServer(text); (err != nil) != (want == "") || err == nil && server.URL.String() != want {
			t.Errorf("%q: got %v, %v, want %q", text, server.URL, err, want)
		}
	}
}

func TestRebase(t *testing.T) {
	server := Server{URL: testkit.URL(t, "http://127.0.0.1:3000"), Public: testkit.URL(t, "https://a.test/blobs")}
	for text, want := range map[string]string{
		"https://a.test:443/blobs/x?y": "http://127.0.0.1:3000/x?y",
		"http://localhost:3000/x":      "http://127.0.0.1:3000/x",
		"https://a.test/blobsy/x":      "<nil>",
		"https://b.a.test/blobs/x":     "<nil>",
		"http://127.0.0.1:3001/x":      "<nil>",
	} {
		if got := fmt.Sprint(server.rebase(testkit.URL(t, text))); got != want {
			t.Errorf("%s: got %s, want %s", text, got, want)
		}
	}
}

func TestTokenStaysOnItsServer(t *testing.T) {
	for pair, want := range map[[2]string]bool{
		{"http://a.test", "https://A.test/x"}:     true,
		{"https://a.test", "http://a.test"}:       false,
		{"https://a.test", "https://cdn.a.test"}:  false,
		{"https://a.test", "https://a.test:8443"}: false,
	} {
		if staysOnServer(testkit.URL(t, pair[0]), testkit.URL(t, pair[1])) != want {
			t.Errorf("%v: want %v", pair, want)
		}
	}
}

func TestFirstGapInUploadRanges(t *testing.T) {
	for header, want := range map[string]span{
		"":                         {0, 100},
		"0-9":                      {10, 100},
		"5-9":                      {0, 5},
		"50-59, 10-19,0-9,3-4":     {20, 50},
		"0-99":                     {100, 100},
		"0-100,9-0,-5,x,0-,0--1,,": {0, 100},
	} {
		if got := parseSpans(header, 100).firstGap(100); got != want {
			t.Errorf("%q: got %v, want %v", header, got, want)
		}
	}
}
