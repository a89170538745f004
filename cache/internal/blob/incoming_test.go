package blob

import (
	"testing"

	"github.com/drupe-cache/drupe/internal/media"
	"github.com/drupe-cache/drupe/internal/test/testkit"
)

func TestTypeAfterAnUpload(t *testing.T) {
	uploader, other, text := Owner{1}, Owner{2}, []byte("a note")
	for name, c := range map[string]struct {
		owner                Owner
		head                 []byte
		held, declared, want string
	}{
		"its own blob":         {uploader, text, "text/plain", "text/html", "text/html"},
		"a known type":         {other, text, "text/csv", "text/plain", "text/csv"},
		"text is not HTML":     {other, text, media.UnknownType, "text/html", media.UnknownType},
		"borne out":            {other, testkit.Sample("photo.jpg"), media.UnknownType, "image/jpeg", "image/jpeg"},
		"adopted and not read": {Owner{}, text, "", "text/html", "text/markdown"},
	} {
		in := Incoming{MediaType: c.declared, Head: c.head, Claim: &Claim{Owner: uploader}}
		held := Record{MediaType: c.held, Files: []File{{Suffix: NewSuffix(0, "md")}}, Claims: []StoredClaim{{Owner: c.owner}}}
		if got := in.TypeAfter(held); got != c.want {
			t.Errorf("%s: got %s, want %s", name, got, c.want)
		}
	}
}
