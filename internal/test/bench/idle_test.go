//go:build linux

package bench

import (
	"bufio"
	"io"
	"net"
	"net/http"
	"os"
	"testing"
	"time"

	"github.com/drupe-cache/drupe/internal/test/launch"
	"github.com/drupe-cache/drupe/internal/test/testkit"
)

// idle measures the memory of a server that has nothing to do.
func (t *table) idle(b *testing.B) {
	b.Run("empty", func(b *testing.B) {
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
	b.Run("connections", func(b *testing.B) {
		server, drupe := startDrupe(b, b.TempDir())
		server.Put(uploader, smallBlob).Is(b, 201)
		folder, path := b.TempDir(), "/"+testkit.Hex(smallBlob)
		testkit.WriteFile(b, folder, path, smallBlob, time.Now())
		nginx := startNginx(b, serverCore, "files.conf", map[string]string{"FOLDER": folder})
		expectLikeAnswer(b, server, nginx, path)
		ours := idleConnectionKB(b, drupe.address(), path, drupe.pid)
		theirs := idleConnectionKB(b, nginx.address(), path, children(b, nginx.pid)[0])
		t.add(b, "Resident memory of an idle connection", quantity(ours, " KB"), "nginx "+quantity(theirs, " KB"), ours, atMost(12).in(" KB"))
	})
}

// idleConnectionKB returns the resident memory that a kept-alive connection adds to a process. A
// connection's later requests take another path than its first, so it returns the larger of the
// figures after one request and after two.
func idleConnectionKB(b *testing.B, address, path string, pid int) (most float64) {
	process := &launch.Server{Process: &os.Process{Pid: pid}}
	before, all := residentMB(b, process, "VmRSS:"), make([]net.Conn, 4000)
	for range 2 {
		for i := range all {
			if all[i] == nil {
				c, err := net.Dial("tcp", address)
				testkit.Must(b, err)
				defer c.Close()
				all[i] = c
			}
			_, err := all[i].Write(requestHead("GET", path, address))
			testkit.Must(b, err)
			response, err := http.ReadResponse(bufio.NewReader(all[i]), nil)
			testkit.Must(b, err)
			if _, err = io.Copy(io.Discard, response.Body); err != nil || response.StatusCode != 200 || response.Close {
				b.Fatalf("got %s with %v: %v", response.Status, response.Header, err)
			}
		}
		time.Sleep(2 * time.Second)
		most = max(most, (residentMB(b, process, "VmRSS:")-before)*1024/float64(len(all)))
	}
	return most
}
