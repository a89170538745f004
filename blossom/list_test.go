package blossom

import (
	"fmt"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/drupe-cache/drupe/internal/test/testkit"
)

// uploadLetters uploads each letter as a blob, a second apart.
func (r *rig) uploadLetters(key testkit.Key, letters string) {
	for _, letter := range letters {
		r.upload(key, []byte{byte(letter)})
		r.clock.Advance(time.Second)
	}
}

func lettersOf(list []descriptor) (letters string) {
	for _, d := range list {
		for letter := byte('a'); letter <= 'z'; letter++ {
			if d.SHA256 == hexOf([]byte{letter}) {
				letters += string(letter)
			}
		}
	}
	return letters
}

func TestList(t *testing.T) {
	r := start(t, setup{})
	r.do("GET", "/list", nil).is(200).carries([]byte("[]"))
	first := r.clock.Now().Unix()
	r.uploadLetters(alice, "abcd")
	r.uploadLetters(bob, "eb")
	mine := "/list/" + alice.Hex()
	for path, want := range map[string]string{
		"/list":                                "bedca",
		"/list/?since=&cursor=":                "bedca",
		mine:                                   "dcba",
		"/list/" + bob.Npub():                  "be",
		"/list/" + admin.Hex():                 "",
		"/list/" + strings.Repeat("0", 64):     "",
		mine + "?limit=2":                      "dc",
		mine + "?limit=99999999999999999999":   "dcba",
		mine + "?cursor=" + hexOf([]byte("c")): "ba",
		mine + "?until=0":                      "",
		mine + "?until=99999999999999":         "dcba",
		mine + "?since=99999999999999":         "",
		fmt.Sprintf("%s?since=%d&until=%d", mine, first+1, first+2): "cb",
	} {
		if got := lettersOf(r.do("GET", path, nil).descriptors()); got != want {
			t.Errorf("%s gave %q, want %q", path, got, want)
		}
	}
	for path, mentions := range map[string]string{
		"/list/bob": "npub", "/list/" + alice.Nsec(): "secret", "/list?limit=0": "limit", "/list?limit=-1": "limit",
		"/list?since=yesterday": "since", "/list?until=1.5": "until", "/list?cursor=abc": "cursor", "/list?cursor=" + hexOf(photo): "cursor",
		"/list?cursor_ns=1": "cursor_ns", "/list?cursor_ns=-1&cursor=" + hexOf(photo): "cursor_ns",
	} {
		r.do("GET", path, nil).refused(400, mentions)
	}
}

func TestLinkLeadsThroughEveryPage(t *testing.T) {
	r := start(t, setup{})
	since := r.clock.Now().Unix() + 1
	r.uploadLetters(alice, "abcdefg")
	next := regexp.MustCompile(`^<` + testURL + `(.*)>; rel="next"$`)
	var pages []string
	for link := []string{"", fmt.Sprintf("/list/%s?limit=3&since=%d", alice.Npub(), since)}; link != nil; {
		page := r.do("GET", link[1], nil)
		pages, link = append(pages, lettersOf(page.descriptors())), next.FindStringSubmatch(page.Header.Get("Link"))
	}
	if got := strings.Join(pages, " "); got != "gfe dcb" {
		t.Errorf("the pages are %q", got)
	}
}

// nextPath returns the path and query of the next page's link.
func (g reply) nextPath() string {
	return strings.TrimSuffix(strings.TrimPrefix(g.Header.Get("Link"), "<"+testURL), `>; rel="next"`)
}

// lists checks the letters that a list's path gives.
func (r *rig) lists(path, want string) reply {
	r.t.Helper()
	page := r.do("GET", path, nil)
	if got := lettersOf(page.descriptors()); got != want {
		r.t.Errorf("%s gave %q, want %q", path, got, want)
	}
	return page
}

func TestLinkKeepsUntil(t *testing.T) {
	r := start(t, setup{})
	until := fmt.Sprint("until=", r.clock.Now().Unix()+2)
	r.uploadLetters(alice, "abcd")
	if next := r.lists("/list?limit=1&"+until, "c").nextPath(); !strings.Contains(next, until) {
		t.Errorf("the link is %s", next)
	}
}

func TestCursorKeepsItsPlaceWhenItsBlobIsUploadedAgain(t *testing.T) {
	for _, list := range []string{"/list", "/list/" + alice.Hex()} {
		for _, deleted := range []bool{false, true} {
			r := start(t, setup{})
			uploadAgain := func(letter string) {
				if deleted {
					r.delete(alice, []byte(letter)).is(204)
				}
				r.uploadLetters(alice, letter)
			}
			after := func(letter string) string { return list + "?cursor=" + hexOf([]byte(letter)) }
			r.uploadLetters(alice, "abcde")
			link := r.lists(list+"?limit=2", "ed").nextPath()
			uploadAgain("d")
			r.lists(link, "cb")
			r.lists(after("d"), "cba")
			uploadAgain("a") // the last page's end is a cursor too, for a client that asks until it gets none
			r.lists(after("a"), "")

			// A client that sees the blob in its new place must miss nothing, and the link still holds.
			r.lists(list+"?limit=3", "ade")
			r.lists(after("d"), "ecb")
			r.lists(link, "cb")

			uploadAgain("e")
			r.clock.Advance(time.Hour)
			r.lists(after("e"), "adcb")
			r.lists(link, "cb")
		}
	}
}

func TestListTurnedOff(t *testing.T) {
	r := start(t, setup{server: Options{DisableList: true}})
	r.do("GET", "/list", nil).refused(404, "turned off")
	r.do("GET", "/list/"+alice.Hex(), nil).refused(404, "turned off")
}

func TestLocalCacheKeepsItsListFromOtherSites(t *testing.T) {
	r := start(t, setup{server: Options{LocalCache: true}})
	r.do("GET", "/list", nil).is(200)
	r.do("GET", "/list", nil, "Origin", r.url).is(200)
	r.do("GET", "/list", nil, "Host", "localhost:24242").is(200)
	for _, headers := range [][]string{
		{"Origin", "https://evil.example"}, {"Origin", "null"}, {"Origin", "http://127.0.0.1:1"},
		{"Host", "rebound.example:24242"}, {"Host", "rebound.example", "Origin", "http://rebound.example"},
	} {
		r.do("GET", "/list", nil, headers...).refused(403, "other sites")
	}
}
