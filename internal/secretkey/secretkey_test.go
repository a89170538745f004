package secretkey

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/nbd-wtf/go-nostr/nip19"

	"github.com/drupe-cache/drupe/internal/test/testkit"
)

const (
	alice      = testkit.Key("alice")
	curveOrder = "fffffffffffffffffffffffffffffffebaaedce6af48a03bbfd25e8cd0364141"
)

func TestReadTakesWhatEditorsWrite(t *testing.T) {
	_, secret, err := nip19.Decode(alice.Nsec())
	testkit.Must(t, err)
	for name, text := range map[string]string{
		"nsec":         alice.Nsec(),
		"hex":          fmt.Sprintln(secret),
		"upper case":   strings.ToUpper(alice.Nsec()),
		"BOM and CRLF": "\ufeff" + alice.Nsec() + "\r\n",
		"quoted":       ` "nostr:` + alice.Nsec() + `"`,
		"UTF-16":       "\xff\xfe" + strings.Join(strings.Split(alice.Nsec(), ""), "\x00") + "\x00",
	} {
		path := filepath.Join(t.TempDir(), "key")
		testkit.Must(t, os.WriteFile(path, []byte(text), 0o600))
		if key, exposed, err := Read(path); err != nil || exposed || fmt.Sprint(key) != alice.Npub() || key.Public() != alice.Bytes() {
			t.Errorf("%s: got %v, %v, %v", name, key, exposed, err)
		}
	}
}

func TestParseSaysWhatIsWrong(t *testing.T) {
	short, err := nip19.EncodePrivateKey("0102")
	testkit.Must(t, err)
	for text, mention := range map[string]string{
		`""`:                    "empty",
		alice.Npub():            "public key",
		"ncryptsec1qgg9947":     "password",
		"bunker://abc":          "remote signer",
		alice.Nsec()[:62]:       "cut short",
		"nsec1":                 "cut short",
		short:                   "nsec",
		curveOrder[:63]:         "64 hex digits",
		curveOrder:              "too large",
		strings.Repeat("0", 64): "zero",
	} {
		if _, err := Parse(text); err == nil || !strings.Contains(err.Error(), mention) || strings.Contains(err.Error(), text) {
			t.Errorf("%s: got %v, want %q", text, err, mention)
		}
	}
}

func TestNothingReplacesAKey(t *testing.T) {
	path := filepath.Join(t.TempDir(), "new", "key")
	testkit.Must(t, Create(path))
	first, _, err := Read(path)
	testkit.Must(t, err)
	tempPath, err := writeTempKey(filepath.Dir(path))
	testkit.Must(t, err)
	for _, err := range []error{Create(path), renameIfAbsent(tempPath, path)} {
		if !errors.Is(err, fs.ErrExist) {
			t.Errorf("got %v", err)
		}
	}
	if now, _, err := Read(path); err != nil || *now != *first {
		t.Errorf("the key %v became %v: %v", first, now, err)
	}
}
