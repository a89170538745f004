package e2e

import (
	"encoding/json"
	"fmt"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/drupe-cache/drupe/internal/test/origin"
	"github.com/drupe-cache/drupe/internal/test/testkit"
)

type listed struct {
	SHA256   string `json:"sha256"`
	Uploaded int64  `json:"uploaded"`
}

// pagedList returns a handler that lists three blobs at a time, and supports only the named ways
// of paging.
func pagedList(blobs []listed, ways ...string) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		rest, query := slices.Clone(blobs), r.URL.Query()
		if query.Has("cursor") && slices.Contains(ways, "strict") {
			w.WriteHeader(http.StatusBadRequest)
			return
		}
		if slices.Contains(ways, "cursor") {
			rest = rest[1+slices.IndexFunc(rest, func(b listed) bool { return b.SHA256 == query.Get("cursor") }):]
		}
		if until, err := strconv.ParseInt(query.Get("until"), 10, 64); err == nil && slices.Contains(ways, "until") {
			rest = slices.DeleteFunc(rest, func(b listed) bool { return b.Uploaded > until })
		}
		if skip, _ := strconv.Atoi(query.Get("skip")); slices.Contains(ways, "link") {
			if rest = rest[skip:]; len(rest) > 3 {
				w.Header().Set("Link", fmt.Sprintf(`</first>; rel="prev", <http://127.0.0.1:0/list?skip=%d>; rel="next"`, skip+3))
			}
		}
		if len(ways) > 0 {
			rest = rest[:min(len(rest), 3)]
		}
		_ = json.NewEncoder(w).Encode(rest)
	}
}

func TestLsFollowsEveryKindOfPagingOnce(t *testing.T) {
	t.Parallel()
	var blobs []listed
	var want []string
	for i, uploaded := range []int64{90, 80, 70, 70, 60, 60, 60, 50} {
		blobs = append(blobs, listed{testkit.Hex([]byte{byte(i)}), uploaded})
		want = append(want, blobs[i].SHA256)
	}
	for name, handler := range map[string]http.HandlerFunc{
		"no paging":      pagedList(blobs),
		"cursor":         pagedList(blobs, "cursor"),
		"until":          pagedList(blobs, "until"),
		"cursor refused": pagedList(blobs, "until", "strict"),
		"links":          pagedList(blobs, "link"),
		"endless links":  origin.With(pagedList(blobs), "Link", "<?again>; rel=next"),
		"signed":         requireToken("list", pagedList(blobs, "cursor")),
	} {
		t.Run(name, func(t *testing.T) {
			server := origin.Start(t, handler)
			var got []string
			for _, line := range aliceAt(t, server.URL).run(done, "ls").lines() {
				got = append(got, strings.Fields(line)[0])
			}
			same(t, strings.Join(got, "\n"), strings.Join(want, "\n"))
			same(t, server.Requests()[0].URL.Path, "/list/"+alice.Hex())
		})
	}
}

func TestLsKeepsAServersTextOffTheTerminal(t *testing.T) {
	t.Parallel()
	list := `[{"sha256":"` + testkit.Hex(photo) + `","url":"https://a.test/\u001b]0;x\u0007","type":"a/b\t\u009b2J"},{"sha256":"\u001b"}]`
	u := aliceAt(t, origin.Start(t, origin.Serve([]byte(list))).URL)
	said := u.run(done, "ls")
	same(t, len(strings.Split(said.stdout, "\t")), 6)
	mustMention(t, said.stderr, "left out 1")
	refusing := origin.Start(t, func(w http.ResponseWriter, _ *http.Request) { http.Error(w, "go \x1b[2Jaway", http.StatusForbidden) })
	refusal := u.run(refused, "ls", "--server", refusing.URL).stderr
	mustMention(t, refusal, "away")
	mustOmit(t, said.stdout+said.stderr+refusal, "\x1b", "\a", "\u009b")
}

func TestLsFailsIfALaterPageDoes(t *testing.T) {
	t.Parallel()
	first := pagedList([]listed{{testkit.Hex(photo), 1}})
	u := aliceAt(t, origin.Start(t, origin.InTurn(first, origin.Status(http.StatusInternalServerError))).URL)
	mustMention(t, u.run(failed, "ls").stdout, testkit.Hex(photo))
}
