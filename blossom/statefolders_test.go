package blossom

import (
	"os"
	"testing"

	"github.com/drupe-cache/drupe/cache"
)

func TestStateFoldersMayBeRemovedWhileTheServerRuns(t *testing.T) {
	r := start(t, setup{server: Options{Share: Public, Admins: []cache.Owner{admin.Bytes()}, Takedown: Delete}})
	remove := func(name string) { must(t, os.RemoveAll(r.store.StatePath(name))) }
	for _, name := range []string{"shares", "shares/content", "shares/records"} {
		_, err := os.Stat(r.store.StatePath(name))
		must(t, err)
		remove(name)
		link := r.newLink()
		link.offer(201, link.signed(alice, "upload"))
	}

	r.patch(alice, photo, 0, photo[:100]).is(204)
	remove("chunks")
	r.patch(alice, photo, 100, photo[100:]).is(204).header("Upload-Ranges", "100-2569")
	r.patch(alice, photo, 0, photo[:100]).is(200)

	for name, path := range map[string]string{"blocks": "/_admin/blocks/" + hexOf(video), "bans": "/_admin/bans/" + bob.Hex()} {
		for _, method := range []string{"PUT", "DELETE", "PUT"} {
			remove(name)
			r.do(method, path, nil, "Authorization", admin.RequestToken(r.clock.Now(), method, testURL+path)).is(200)
		}
	}
}
