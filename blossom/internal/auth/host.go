package auth

import (
	"net/url"
	"strings"
)

// HostOf returns the host name in a host, a host and port, or a URL. It returns "" for anything
// else.
func HostOf(server string) string {
	if !strings.Contains(server, "://") {
		server = "//" + server
	}
	parsed, err := url.Parse(server)
	if err != nil {
		return ""
	}
	return parsed.Hostname()
}

// SameHost reports whether two host names are equal, ignoring case and a final dot. All names of
// the loopback address count as equal.
func SameHost(a, b string) bool {
	return strings.EqualFold(strings.TrimSuffix(a, "."), strings.TrimSuffix(b, ".")) || IsLoopback(a) && IsLoopback(b)
}

// IsLoopback reports whether host is localhost, 127.0.0.1 or ::1.
func IsLoopback(host string) bool {
	return strings.EqualFold(host, "localhost") || host == "127.0.0.1" || host == "::1"
}
