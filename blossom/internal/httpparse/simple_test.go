package httpparse

import (
	"strings"
	"testing"

	"github.com/drupe-cache/drupe/internal/test/testkit"
)

func TestRealClientsRequestsAreSimple(t *testing.T) {
	hash := testkit.Hex(testkit.Sample("photo.jpg"))
	for _, rest := range []string{
		" HTTP/1.1\r\nHost: 127.0.0.1:24242\r\nUser-Agent: curl/8.5.0\r\nAccept: */*\r\n\r\n",
		".jpg?xs=cdn.example.com&as=npub1x HTTP/1.1\r\nhost: [::1]:24242\r\nConnection: Keep-Alive\r\nAccept-Encoding: gzip\r\n\r\n",
		".mp4 HTTP/1.1\r\nHost: media.example.com\r\nsec-ch-ua: \"Chromium\";v=\"156\"\r\nReferer: https://example.com/\r\n\r\n",
		" HTTP/1.1\r\nHost: x\r\nCache-Control: max-age=0\r\nIf-None-Match: \"" + hash + "\"\r\nIf-Modified-Since: Thu, 01 Jan 2026 00:00:00 GMT\r\n\r\n",
	} {
		if read, ok := SimpleRead([]byte("GET /" + strings.ToUpper(hash) + rest)); !ok || read.IsHead || read.Hash.String() != hash {
			t.Errorf("%q is left to fasthttp", rest)
		}
	}
}
