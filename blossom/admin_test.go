package blossom

import (
	"net/url"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/drupe-cache/drupe/internal/test/testkit"
)

func (r *rig) admin(method, path string) reply {
	r.t.Helper()
	path = "/_admin/" + path
	return r.do(method, path, nil, "Authorization", admin.RequestToken(r.clock.Now(), method, testURL+path))
}

func TestAdminRoutesTakeOnlyAnAdminsSignatureOnThatRequest(t *testing.T) {
	r := moderated(t, setup{})
	now, block, ban := r.clock.Now(), "blocks/"+hexOf(photo), "bans/"+bob.Hex()
	for _, route := range []string{"GET reports", "DELETE reports/all", "GET blocks", "PUT " + block, "DELETE " + block, "GET bans", "PUT " + ban, "DELETE " + ban, "POST other"} {
		method, path, _ := strings.Cut(route, " ")
		path = "/_admin/" + path
		r.do(method, path, nil).refused(401, "27235")
		r.do(method, strings.ToUpper(path), nil).is(401)
		r.do(method, path, nil, "Authorization", alice.RequestToken(now, method, testURL+path)).refused(403, "admins")
		for token, mentions := range map[string]string{
			r.token(admin, "delete", photo):                                     "kind",
			admin.RequestToken(now.Add(-61*time.Second), method, testURL+path):  "created_at",
			admin.RequestToken(now.Add(61*time.Second), method, testURL+path):   "created_at",
			admin.RequestToken(now, "PATCH", testURL+path):                      "method tag",
			admin.RequestToken(now, method, testURL+path+"?action=delete"):      "u tag must be " + testURL + path,
			admin.RequestToken(now, method, testURL+"/_admin"):                  "u tag",
			admin.RequestToken(now, method, testURL+":8443"+path):               "u tag",
			admin.RequestToken(now, method, "https://other.example.com"+path):   "u tag",
			admin.RequestToken(now, method, testURL+path+"?action=delete;a=%z"): "u tag",
		} {
			r.do(method, path, nil, "Authorization", token, "Host", "other.example.com").refused(401, mentions)
		}
	}
	r.do("PUT", "/_admin/bans/"+bob.Nsec(), nil, "Authorization", admin.RequestToken(now, "PUT", testURL)).refused(401, "bans/[a secret key]")
	r.admin("GET", "blocks").carries([]byte("[]"))
	r.admin("GET", "bans").carries([]byte("[]"))
	r.do("PUT", "/_admin/"+ban+"?reason=caf%C3%A9%20spam", nil,
		"Authorization", admin.RequestToken(now.Add(-time.Minute), "put", "https://MEDIA.example.com:443/_admin/"+ban+"?reason=café spam")).is(200)
	r.do("PUT", "/_admin/"+ban, []byte("{}"), "Authorization", admin.RequestToken(now, "PUT", testURL+"/_admin/"+ban)).refused(400, "no body")
}

func TestBlockAndUnblock(t *testing.T) {
	r := moderated(t, setup{})
	path := "blocks/" + hexOf(photo)
	uploaded := r.upload(alice, photo).is(201).descriptor()
	r.admin("DELETE", path).refused(404, "no such block")
	r.admin("PUT", path+"?action=burn").refused(400, "quarantine or delete")
	r.admin("PUT", path+"?acton=delete").refused(400, "only the parameters")
	r.admin("PUT", "blocks/abc").refused(400, "64 hex")
	r.admin("PUT", path+".jpg?reason=by+request").is(200)
	var blocks []blockEntry
	if r.admin("GET", "blocks").decode(&blocks); !slices.Equal(blocks, []blockEntry{{hexOf(photo), decisionEntry{admin.Hex(), r.clock.Now().Unix(), "by request"}, true}}) {
		t.Errorf("got %+v", blocks)
	}
	r.get(photo).is(404)
	r.do("GET", "/quarantine/"+hexOf(photo)+".jpg", nil).is(404)

	r.admin("DELETE", path).carries([]byte(`{"restored":true,"sha256":"` + hexOf(photo) + `"}`))
	r.get(photo).is(200).header("Content-Type", "image/jpeg").carries(photo)
	if got := r.do("GET", "/list/"+alice.Hex(), nil).descriptors(); len(got) != 1 || got[0].URL != uploaded.URL {
		t.Errorf("got %+v", got)
	}

	r.admin("PUT", path+"?action=delete").is(200)
	r.holdsFiles(0)
	r.admin("DELETE", path).carries([]byte(`{"restored":false,"sha256":"` + hexOf(photo) + `"}`))
	r.upload(alice, photo).is(201)
}

func TestBanAndUnban(t *testing.T) {
	for _, forget := range []bool{false, true} {
		r := moderated(t, setup{server: Options{ForgetUploaders: forget}})
		r.upload(bob, photo).is(201)
		r.admin("PUT", "bans/"+admin.Npub()).refused(409, "ADMIN_NPUBS")
		r.admin("PUT", "bans/"+testkit.Key("x").Nsec()).refused(400, "secret key")
		r.admin("PUT", "bans/"+bob.Npub()+"?reason=spam").is(200)
		var bans []banEntry
		if r.admin("GET", "bans").decode(&bans); len(bans) != 1 || bans[0].Pubkey != bob.Hex() || bans[0].Reason != "spam" {
			t.Errorf("got %+v", bans)
		}
		r.upload(bob, video).refused(403, "banned")
		r.mirrorAs(bob, photo, testURL).refused(403, "banned")
		r.report(bob, "", photo).refused(403, "banned")
		if r.get(photo).is(200); !forget {
			r.delete(bob, photo).is(204)
		}
		r.admin("DELETE", "bans/"+bob.Hex()).is(200)
		r.admin("DELETE", "bans/"+bob.Hex()).is(404)
		r.upload(bob, video).is(201)
	}
}

func TestAdminRoutesEscapeWhatIsNotVisible(t *testing.T) {
	const text = "é\u009b2J\u202egpj"
	r := moderated(t, setup{})
	r.upload(alice, photo).is(201)
	r.report(bob, text, photo).is(200)
	r.report(admin, text, video).is(200)
	r.admin("PUT", "bans/"+alice.Hex()+"?reason="+url.QueryEscape(text)).is(200)
	for _, list := range []string{"reports", "blocks", "bans"} {
		if body := string(r.admin("GET", list).is(200).body); !strings.Contains(body, `é\u009b2J\u202egpj`) {
			t.Errorf("%s gave %+q", list, body)
		}
	}
	if got := r.openReports()[0].Content; got != text {
		t.Errorf("the report says %+q", got)
	}
}
