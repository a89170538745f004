//go:build linux

package bench

import (
	"errors"
	"fmt"
	"net/http"
	"os"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/drupe-cache/drupe/internal/test/launch"
	"github.com/drupe-cache/drupe/internal/test/testkit"
)

// idle measures the memory of a server that has nothing to do.
func (t *table) idle(b *testing.B) {
	b.Run("empty", func(b *testing.B) {
		dropFromPageCache(b, launch.Binary(b))
		var servers []*launch.Server
		for range *runCount {
			server := launch.Start(b, b.TempDir())
			server.Do("GET", "/healthz", nil).Is(b, 200)
			servers = append(servers, server)
		}
		time.Sleep(time.Second)
		resident := medianOf(servers, func(server *launch.Server) float64 { return residentMB(b, server, "VmRSS:") })
		t.add(b, "Resident memory, idle and empty", "", "", resident, atMost(30).in(" MB"))
	})
	folder, path := b.TempDir(), "/"+testkit.Hex(smallBlob)
	testkit.WriteFile(b, folder, path, smallBlob, time.Now())
	compare := func(b *testing.B, protocol string, server *launch.Server, drupe, nginx benchServer, newClient func() *http.Client, goal target) {
		server.Put(uploader, smallBlob).Is(b, 201)
		expectLikeAnswer(b, server, nginx, path)
		ours := idleConnectionKB(b, newClient, drupe.url+path, drupe.pid)
		theirs := idleConnectionKB(b, newClient, nginx.url+path, children(b, nginx.pid)[0])
		t.add(b, "Resident memory of an idle connection, "+protocol, quantity(ours, " KB"), "nginx "+quantity(theirs, " KB"), ours, goal)
	}
	b.Run("connections", func(b *testing.B) {
		server, drupe := startDrupe(b, b.TempDir())
		nginx := startNginx(b, serverCore, "files.conf", map[string]string{"FOLDER": folder})
		compare(b, "HTTP/1.1 without TLS", server, drupe, nginx, func() *http.Client { return &http.Client{Transport: new(http.Transport)} }, atMost(12).in(" KB"))
	})
	b.Run("http2", func(b *testing.B) {
		dir := b.TempDir()
		server, drupe := startDrupeWithTLS(b, dir)
		nginx := startNginxWithTLS(b, dir, "files.conf", map[string]string{"FOLDER": folder})
		compare(b, "HTTP/2 over TLS", server, drupe, nginx, func() *http.Client { return tlsClient(true) }, target{unit: " KB"})
	})
}

// dropFromPageCache makes Linux read a program from the disk again, as it does after a boot. Most of
// an idle server's resident memory is its program. Linux maps a file that has just been written in
// larger pieces, which adds 3 to 10 MB, depending on how it was written.
func dropFromPageCache(b *testing.B, path string) {
	file, err := os.Open(path)
	testkit.Must(b, err)
	testkit.Must(b, errors.Join(file.Sync(), unix.Fadvise(int(file.Fd()), 0, 0, unix.FADV_DONTNEED), file.Close()))
}

// idleConnectionKB returns the resident memory that a kept-alive connection adds to a process. A
// connection's later requests take another path than its first, so it returns the larger of the
// figures after one request and after two.
func idleConnectionKB(b *testing.B, newClient func() *http.Client, url string, pid int) (most float64) {
	process := &launch.Server{Process: &os.Process{Pid: pid}}
	before, clients := residentMB(b, process, "VmRSS:"), make([]*launch.Server, 4000)
	for i := range clients {
		clients[i] = &launch.Server{URL: url, Client: newClient()}
		defer clients[i].Client.CloseIdleConnections()
	}
	for range 2 {
		for _, client := range clients {
			client.Do("GET", "", nil).Is(b, 200)
		}
		time.Sleep(2 * time.Second)
		if open, err := os.ReadDir(fmt.Sprintf("/proc/%d/fd", pid)); len(open) < len(clients) {
			b.Fatalf("%s did not keep its connections open: it has %d descriptors (%v)", url, len(open), err)
		}
		most = max(most, (residentMB(b, process, "VmRSS:")-before)*1024/float64(len(clients)))
	}
	return most
}
