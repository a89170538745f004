package launch

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/drupe-cache/drupe/internal/test/testkit"
)

// Answer is a response with its whole body. If the request failed, Status is 0 and Body holds the
// error's text.
type Answer struct {
	Status int
	Header http.Header
	Body   []byte
}

func (a Answer) String() string { return fmt.Sprintf("%d %.200q", a.Status, a.Body) }

// Is stops the test unless the answer has this status.
func (a Answer) Is(t testkit.Fataler, status int) Answer {
	t.Helper()
	if a.Status != status {
		t.Fatal(fmt.Sprintf("got %v, want %d", a, status))
	}
	return a
}

// Do makes a request, and reads the whole response. headers are alternating names and values.
func (s *Server) Do(method, path string, body []byte, headers ...string) Answer {
	request, err := http.NewRequest(method, s.URL+path, bytes.NewReader(body))
	if err != nil {
		return Answer{Body: []byte(err.Error())}
	}
	for i := 0; i < len(headers); i += 2 {
		request.Header.Set(headers[i], headers[i+1])
	}
	response, err := s.Client.Do(request)
	if err == nil {
		defer response.Body.Close()
		body, err = io.ReadAll(response.Body)
	}
	if err != nil {
		return Answer{Body: []byte(err.Error())}
	}
	return Answer{response.StatusCode, response.Header, body}
}

// signed makes a request with the key's token for a verb on the blob with the bytes data.
func (s *Server) signed(key testkit.Key, verb string, data []byte, method, path string, body []byte, headers ...string) Answer {
	hash := testkit.Hex(data)
	return s.Do(method, path, body, append(headers, "X-SHA-256", hash, "Authorization", key.Token(time.Now(), verb, hash))...)
}

// Get asks for the blob with these bytes.
func (s *Server) Get(data []byte, headers ...string) Answer {
	return s.Do("GET", "/"+testkit.Hex(data), nil, headers...)
}

// Put uploads a blob whole.
func (s *Server) Put(key testkit.Key, data []byte, headers ...string) Answer {
	return s.signed(key, "upload", data, "PUT", "/upload", data, headers...)
}

// Patch uploads data[start:end] as a chunk.
func (s *Server) Patch(key testkit.Key, data []byte, start, end int) Answer {
	return s.signed(key, "upload", data, "PATCH", "/upload", data[start:end], "Upload-Length", fmt.Sprint(len(data)), "Upload-Offset", fmt.Sprint(start))
}

// Ranges returns the byte ranges that the server holds of a chunked upload, such as "0-99".
func (s *Server) Ranges(key testkit.Key, data []byte) string {
	return s.signed(key, "upload", data, "HEAD", "/upload", nil).Header.Get("Upload-Ranges")
}

// Mirror asks the server to copy the blob from the server at the URL from.
func (s *Server) Mirror(key testkit.Key, data []byte, from string) Answer {
	return s.signed(key, "upload", data, "PUT", "/mirror", fmt.Appendf(nil, `{"url":"%s/%s"}`, from, testkit.Hex(data)))
}

// Delete drops a key's claim.
func (s *Server) Delete(key testkit.Key, data []byte) Answer {
	return s.signed(key, "delete", data, "DELETE", "/"+testkit.Hex(data), nil)
}

// Listed returns the size of each of a key's blobs, by hash. With an empty key it lists all blobs.
func (s *Server) Listed(t testkit.Fataler, key testkit.Key) map[string]int64 {
	t.Helper()
	path := "/list"
	if key != "" {
		path += "/" + key.Hex()
	}
	var page []struct {
		SHA256 string
		Size   int64
	}
	testkit.Must(t, json.Unmarshal(s.Do("GET", path, nil).Is(t, 200).Body, &page))
	sizes := map[string]int64{}
	for _, blob := range page {
		sizes[blob.SHA256] = blob.Size
	}
	return sizes
}

// Metrics returns the value of each series in /metrics, by its name and labels as they are written
// there.
func (s *Server) Metrics(t testkit.Fataler) map[string]float64 {
	t.Helper()
	metrics := map[string]float64{}
	for line := range strings.Lines(string(s.Do("GET", "/metrics", nil).Is(t, 200).Body)) {
		if space := strings.LastIndexByte(line, ' '); line[0] != '#' {
			value, err := strconv.ParseFloat(strings.TrimSpace(line[space:]), 64)
			testkit.Must(t, err)
			metrics[line[:space]] = value
		}
	}
	return metrics
}
