package blossom

import (
	"testing"

	"github.com/drupe-cache/drupe/internal/test/testkit"
)

// declaring returns the headers that declare a type on each of the routes that store a blob.
func declaring(mediaType string) []string {
	return []string{"Content-Type", mediaType, "Upload-Type", mediaType, "X-Content-Type", mediaType}
}

func TestAnotherKeyCannotGiveATypeThatTheBytesDoNotBearOut(t *testing.T) {
	onDiskAndInBucket(t, setup{}, func(r *rig) {
		for way, store := range r.waysToStore() {
			for _, declared := range []string{"text/html", "image/svg+xml", "video/mp4"} {
				data := append([]byte{0}, testkit.Bytes(way+declared, 100)...)
				r.upload(alice, data).is(201)
				if got := store(bob, data, declaring(declared)...).is(200).descriptor().Type; got != "application/octet-stream" {
					r.t.Errorf("%s made it %s", way, got)
				}
				r.get(data).is(200).header("Content-Type", "application/octet-stream")

				r.delete(bob, data).is(204)
				r.upload(alice, data, declaring(declared)...).is(200)
				r.get(data).is(200).header("Content-Type", declared)
			}
		}
	})
}
