package e2e

import (
	"bytes"
	"net/http"
	"strings"
	"testing"

	"github.com/drupe-cache/drupe/internal/test/launch"
	"github.com/drupe-cache/drupe/internal/test/origin"
	"github.com/drupe-cache/drupe/internal/test/testkit"
)

// Client commands run in any folder, and on any link.

func TestAnotherProjectsDotenvStopsOnlyWhatNeedsIt(t *testing.T) {
	server, data := launch.Start(t, t.TempDir()), []byte("a note")
	u := newUser(t)
	u.write(".env", []byte("DATABASE_URL=postgres://db/${DB:-dev}\nnot a setting\nPUBLIC_URL=/app\n"))
	link := u.run(0, "put", "--server", server.URL, u.write("note", data)).lines()[0]
	same(t, u.run(0, "get", link, "-o", "-").stdout, string(data))
	same(t, strings.Contains(u.run(2, "ls").stderr, "PUBLIC_URL"), true)
	u.run(0, "rm", link)

	for _, line := range []string{"NOSTR_SECRET_KEY=\"" + alice.Nsec(), "export NOSTR_SECRET_KEY " + alice.Nsec()} {
		u.write(".env", []byte("A=1\n"+line))
		refusal := u.run(2, "whoami").stderr
		same(t, strings.Contains(refusal, "line 2"), true)
		mustOmit(t, refusal, alice.Nsec())
		u.with("NOSTR_SECRET_KEY="+alice.Nsec()).run(0, "whoami")
	}
	u.write(".env", bytes.Repeat([]byte{0}, 9))
	same(t, strings.Contains(u.run(0, "whoami").stderr, "going on without .env"), true)
}

func TestDotenvCannotSendTheEnvironmentAway(t *testing.T) {
	stranger := origin.Start(t, http.NotFound)
	u := newUser(t, "PASSWORD=hunter2")
	for reference, code := range map[string]int{"${PASSWORD}": 2, "$PASSWORD": 3} {
		u.write(".env", []byte("DRUPE_SERVER="+stranger.URL+"/"+reference))
		u.run(code, "get", testkit.Hex(nil))
	}
	for _, request := range stranger.Requests() {
		mustOmit(t, request.RequestURI, "hunter2")
	}
}

// A token is only printed here, so the address is never dialled.
func TestPublicURLCountsOnlyForAServerOnThisMachine(t *testing.T) {
	for address, host := range map[string]string{"0.0.0.0:1": "media.test", "192.0.2.1:1": "192.0.2.1", "other.test:1": "other.test"} {
		token := newUser(t, "BIND_ADDR="+address, "PUBLIC_URL=https://media.test").run(0, "token", "list").lines()[0]
		same(t, tagOf(token, "server"), host)
	}
}

func TestURLWithOddBytesBeforeItsHash(t *testing.T) {
	server := origin.Start(t, http.NotFound)
	newUser(t).run(3, "rm", server.URL+"/"+strings.Repeat("%FF", 40)+"/"+testkit.Hex(nil))
}
