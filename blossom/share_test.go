package blossom

import (
	"bytes"
	"encoding/json"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/drupe-cache/drupe/cache"
	"github.com/drupe-cache/drupe/internal/shareformat"
	"github.com/drupe-cache/drupe/internal/test/testkit"
)

var sealed = testkit.Bytes("sealed", 1000)

func startSharing(t *testing.T, mode Mode, options Options) *rig {
	options.Share = mode
	return start(t, setup{server: options})
}

// privateLink has the secrets of one share, as headers.
type privateLink struct {
	*rig
	id                     string
	receipt, access, proof []string
}

func secretHeader(name string) []string { return []string{name, shareformat.NewSecret().Text()} }

func (r *rig) newLink() privateLink {
	receipt := shareformat.NewSecret()
	return privateLink{r, shareformat.IDOf(receipt).String(), []string{"Share-Receipt", receipt.Text()}, secretHeader("Share-Access"), secretHeader("Share-Proof")}
}

func (l privateLink) signed(key testkit.Key, verb string) []string {
	return []string{"Authorization", key.Token(l.clock.Now(), verb, l.id)}
}

func (l privateLink) ask(method, route string, body []byte, headers ...[]string) reply {
	l.t.Helper()
	return l.do(method, "/s/"+l.id+route, body, slices.Concat(headers...)...).header("Cache-Control", "no-store")
}

// offer uploads the share, and checks that HEAD gives the same answer as PUT.
func (l privateLink) offer(want int, headers ...[]string) reply {
	l.t.Helper()
	headers = append([][]string{l.receipt, l.access, l.proof, {"X-Content-Length", "1000"}}, headers...)
	if status := l.ask("HEAD", "/upload", nil, headers...).StatusCode; status != want && (status != 200 || want != 201) {
		l.t.Errorf("HEAD gave %d, want %d", status, want)
	}
	return l.ask("PUT", "/upload", sealed, headers...).is(want)
}

func statusIn(got reply) (status shareformat.Status) {
	got.t.Helper()
	must(got.t, json.Unmarshal(got.body, &status))
	return status
}

func TestSharesGoByTheirOwnMode(t *testing.T) {
	for mode, want := range map[Mode][3]int{Off: {403, 403, 403}, Allowlist: {201, 403, 401}, Public: {201, 201, 401}, Open: {201, 201, 201}} {
		r := startSharing(t, mode, Options{Upload: Off, Allowed: []cache.Owner{alice.Bytes()}, Guests: true})
		listed, stranger, unsigned := r.newLink(), r.newLink(), r.newLink()
		listed.offer(want[0], listed.signed(alice, "upload"))
		stranger.offer(want[1], stranger.signed(bob, "upload"))
		unsigned.offer(want[2])

		asGuest := func(x string) int {
			return r.do("POST", "/_guest?t=upload&x="+x, nil, "Authorization", "Guest "+hexOf(nil)).StatusCode
		}
		if forShare, forBlob := asGuest(listed.id), asGuest(hexOf(photo)); (forShare == 200) != (mode == Public) || forBlob != 404 {
			t.Errorf("in mode %s a guest got %d for a share and %d for a blob", mode, forShare, forBlob)
		}
	}
}

func TestAShareIsRefusedForItsTerms(t *testing.T) {
	r := startSharing(t, Public, Options{MaxShareLifetime: time.Hour, MaxUserBytes: 1500})
	l := r.newLink()
	token := l.signed(alice, "upload")
	for _, bad := range [][]string{
		{"Share-Lifetime", "3601"}, {"Share-Lifetime", "0"}, {"Share-Lifetime", "1h"}, {"Share-Downloads", "0"}, {"Share-Downloads", "1001"},
		{"Share-Passphrase", "sesame"}, {"Share-Proof", "short"}, {"Share-Access", ""}, secretHeader("Share-Receipt"),
	} {
		if reason := l.offer(400, token, bad).Header.Get("X-Reason"); !strings.Contains(reason, bad[0]) {
			t.Errorf("%v was refused with %q", bad, reason)
		}
	}
	l.offer(401, r.newLink().signed(alice, "upload"))
	l.offer(401, []string{"Authorization", r.token(alice, "upload", sealed)})
	l.ask("PUT", "/upload", []byte("plain"), token, l.receipt, l.access, l.proof).is(400)

	status := statusIn(l.offer(201, token, []string{"Expect", "100-continue"}))
	if status.URL != testURL+"/s/"+l.id || status.Expires != r.clock.Now().Add(time.Hour).Unix() || status.Downloads != 1 {
		t.Errorf("got %+v", status)
	}
	second := r.newLink()
	second.offer(413, second.signed(alice, "upload"))
	r.upload(alice, sealed).is(413)
	l.offer(409, l.signed(bob, "upload"))
	must(t, r.store.Ban(bob.Bytes(), cache.Decision{}))
	second.offer(403, second.signed(bob, "upload"))
}

func TestAShareIsNoBlobAndOnlyAClaimBurnsIt(t *testing.T) {
	r := startSharing(t, Public, Options{})
	l, ticket := r.newLink(), secretHeader("Share-Ticket")
	l.offer(201, l.signed(alice, "upload"))
	r.get(sealed).is(404)
	if list := r.do("GET", "/list/"+alice.Hex(), nil).is(200).body; string(list) != "[]" {
		t.Errorf("the list has %s", list)
	}
	l.ask("GET", "/content", nil, ticket).is(403)
	l.ask("GET", "/claim", nil, l.access, l.proof, ticket).is(404)
	l.ask("GET", "/status", nil, secretHeader("Share-Access")).is(403)
	l.ask("POST", "/claim", nil, l.access, l.proof).is(400)
	l.ask("POST", "/claim", nil, l.access, secretHeader("Share-Proof"), ticket).is(403)

	l.ask("POST", "/claim", nil, l.access, l.proof, ticket).is(200)
	l.ask("POST", "/claim", nil, l.access, l.proof, secretHeader("Share-Ticket")).is(410)
	if status := statusIn(l.ask("GET", "/status", nil, l.access, ticket)); status.State != shareformat.Used || !status.Resumable || status.Opened != nil {
		t.Errorf("got %+v", status)
	}
	whole := l.ask("GET", "/content", nil, ticket).is(200).header("Content-Type", "application/octet-stream")
	rest := l.ask("GET", "/content", nil, ticket, []string{"Range", "bytes=900-"}).is(206).header("Content-Range", "bytes 900-999/1000")
	if !bytes.Equal(whole.body, sealed) || !bytes.Equal(rest.body, sealed[900:]) {
		t.Error("the bytes differ")
	}
	l.ask("GET", "/content", nil, ticket, []string{"Range", "bytes=1000-"}).is(416)
	l.ask("DELETE", "/claim", nil, ticket).is(204)
	l.ask("GET", "/content", nil, ticket).is(410)
	r.newLink().ask("GET", "/status", nil, l.access).is(404)
}

func TestWhoMayInspectAndRevoke(t *testing.T) {
	for _, forgets := range []bool{false, true} {
		r := startSharing(t, Public, Options{Admins: []cache.Owner{admin.Bytes()}, ForgetUploaders: forgets})
		l, bySigner := r.newLink(), map[bool]int{false: 200, true: 403}[forgets]
		l.offer(201, l.signed(alice, "upload"))
		for _, request := range [][3]string{{"GET", "/status", "get"}, {"DELETE", "", "delete"}} {
			method, route, verb := request[0], request[1], request[2]
			l.ask(method, route, nil, secretHeader("Share-Receipt")).is(401)
			l.ask(method, route, nil, l.signed(alice, "upload")).is(401)
			l.ask(method, route, nil, r.newLink().signed(admin, verb)).is(401)
			l.ask(method, route, nil, l.signed(bob, verb)).is(403)
			l.ask(method, route, nil, l.signed(alice, verb)).is(bySigner)
			l.ask(method, route, nil, l.signed(admin, verb)).is(200)
			if status := statusIn(l.ask(method, route, nil, l.receipt).is(200)); status.Opened == nil || (status.State == shareformat.Revoked) != (method == "DELETE") {
				t.Errorf("got %+v", status)
			}
		}
	}
}
