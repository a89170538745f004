package e2e

import (
	"bytes"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"runtime"
	"testing"

	"github.com/drupe-cache/drupe/internal/test/launch"
	"github.com/drupe-cache/drupe/internal/test/origin"
	"github.com/drupe-cache/drupe/internal/test/testkit"
)

// startCache runs "drupe cache" on a free port, lets its hints reach loopback, and returns its folder too.
func startCache(t *testing.T) (*launch.Server, string) {
	home := t.TempDir()
	command := launch.Command(launch.Binary(t), t.TempDir(), "UPSTREAM_ALLOW_NETS=127.0.0.1", "HOME="+home, "LocalAppData="+home)
	command.Args = append(command.Args, "cache")
	caches := map[string]string{"linux": ".cache", "darwin": "Library/Caches"}[runtime.GOOS]
	return launch.StartCommand(t, command), filepath.Join(home, caches, "drupe")
}

func TestLocalCache(t *testing.T) {
	cache, dir := startCache(t)
	source := origin.Start(t, origin.Hold(photo))
	blob := cache.URL + "/" + testkit.Hex(photo) + ".jpg"
	for _, step := range []struct {
		method, url string
		want        int
	}{
		{"HEAD", cache.URL, 200},
		{"GET", blob, 404},
		{"GET", blob + "?xs=" + source.Host() + "&as=" + alice.Hex(), 200},
		{"HEAD", blob, 200},
		{"PUT", cache.URL + "/upload", 403},
		{"PUT", cache.URL + "/mirror", 403},
	} {
		if status, answer := send(t, step.method, step.url, "", nil); status != step.want {
			t.Errorf("%s %s got %d: %s", step.method, step.url, status, answer)
		}
	}
	source.Close()
	if files := testkit.Files(t, dir); !serves(t, cache, photo) || len(files) != 1 {
		t.Errorf("the user's cache folder has %v", files)
	}
	if stat, err := os.Stat(dir); err != nil || runtime.GOOS != "windows" && stat.Mode().Perm() != 0o700 {
		t.Errorf("others can read the folder: %v", err)
	}

	request, err := http.NewRequestWithContext(t.Context(), "GET", cache.URL+"/list", nil)
	must(t, err)
	request.Header.Set("Origin", "https://site.example")
	response, err := http.DefaultClient.Do(request)
	must(t, err)
	if must(t, response.Body.Close()); response.StatusCode != 403 {
		t.Errorf("a web page's request for the list got %d", response.StatusCode)
	}
}

func TestBadSourcesAndLeavingClientsLeaveNoDescriptorOrTempFile(t *testing.T) {
	if runtime.GOOS != "linux" {
		t.Skip("descriptors are counted in /proc")
	}
	cache, dir := startCache(t)
	descriptors := func() int {
		open, err := os.ReadDir(fmt.Sprintf("/proc/%d/fd", cache.Process.Pid))
		must(t, err)
		return len(open)
	}
	client := &http.Client{Transport: &http.Transport{DisableKeepAlives: true}}
	// read gives up after count bytes.
	read := func(url, part string, count int64) ([]byte, error) {
		request, err := http.NewRequestWithContext(t.Context(), "GET", url, nil)
		must(t, err)
		request.Header.Set("Range", part)
		response, err := client.Do(request)
		if err != nil {
			return nil, err
		}
		defer response.Body.Close()
		return io.ReadAll(io.LimitReader(response.Body, count))
	}
	before := descriptors()

	behaviours := []func([]byte) http.HandlerFunc{
		origin.Serve, origin.Lie, origin.Compress,
		func([]byte) http.HandlerFunc { return origin.Hang },
		func(data []byte) http.HandlerFunc { return origin.Cut(1<<20, origin.Serve(data)) },
		func(data []byte) http.HandlerFunc { return origin.Drip(1<<20, origin.Serve(data)) },
		func(data []byte) http.HandlerFunc { return origin.Pause(1<<20, nil, origin.Serve(data)) },
		func(data []byte) http.HandlerFunc { return origin.IgnoreRange(origin.OmitLength(origin.Serve(data))) },
	}
	for i, behave := range behaviours {
		data := testkit.Bytes(fmt.Sprint(i), 8<<20)
		bad, good := origin.Start(t, behave(data)), origin.Start(t, origin.Serve(data))
		url := fmt.Sprintf("%s/%s?xs=%s&xs=%s", cache.URL, testkit.Hex(data), bad.URL, good.URL)
		_, _ = read(url, "", 10)
		_, _ = read(url, "bytes=5000000-", 10)
		got, err := read(url, "", 1<<30)
		if err != nil { // as the liar's is
			got, err = read(url, "", 1<<30)
		}
		if err != nil || !bytes.Equal(got, data) {
			t.Errorf("behind source %d, read %d bytes: %v", i, len(got), err)
		}
		bad.Close() // or the cache would keep its idle connections
		good.Close()
	}
	testkit.Eventually(t, "only the blobs are left", func() bool {
		return descriptors() <= before && len(testkit.Files(t, dir)) == len(behaviours)
	})
}
