//go:build linux

package bench

import (
	"fmt"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/drupe-cache/drupe/internal/test/launch"
	"github.com/drupe-cache/drupe/internal/test/testkit"
)

const serverCore, clientCore = 0, 1

const nginxPlain, nginxNopush = "nginx", "nginx with `tcp_nopush`"

// benchServer is Drupe, nginx or Varnish, or an nginx that is their origin.
type benchServer struct {
	name, url string
	pid       int
}

// address returns the server's host and port.
func (s benchServer) address() string { return s.url[strings.LastIndexByte(s.url, '/')+1:] }

// tool returns the path of a program. It also looks in /usr/sbin, where Debian puts servers and
// which is not on a user's PATH.
func tool(b *testing.B, name string) string {
	path, err := exec.LookPath(name)
	if err != nil {
		path, err = exec.LookPath("/usr/sbin/" + name)
	}
	if err != nil {
		b.Fatalf("%s is missing: apt-get install nginx-light varnish wrk nghttp2-client chromium", name)
	}
	return path
}

// onCore changes a command to run on one core.
func onCore(b *testing.B, core int, command *exec.Cmd) *exec.Cmd {
	command.Args = append([]string{"taskset", "-c", strconv.Itoa(core), command.Path}, command.Args[1:]...)
	command.Path = tool(b, "taskset")
	return command
}

func startDrupe(b *testing.B, dir string, settings ...string) (*launch.Server, benchServer) {
	server := launch.StartCommand(b, onCore(b, serverCore, launch.Command(launch.Binary(b), dir, settings...)))
	return server, benchServer{"drupe", server.URL, server.Process.Pid}
}

func freeAddress(b *testing.B) string { return fmt.Sprint("127.0.0.1:", testkit.FreePort(b)) }

// at returns a client of the server at url, which need not be Drupe.
func at(url string) *launch.Server { return &launch.Server{URL: url, Client: http.DefaultClient} }

// startPeer runs another server on one core until the benchmark ends, and returns once it listens
// on address.
func startPeer(b *testing.B, core int, address, name string, args ...string) (pid int) {
	command := onCore(b, core, exec.Command(tool(b, name), args...))
	var said strings.Builder
	command.Stdout, command.Stderr = &said, &said
	testkit.Must(b, command.Start())
	exited := make(chan struct{})
	go func() {
		_ = command.Wait()
		close(exited)
	}()
	b.Cleanup(func() {
		_ = command.Process.Signal(syscall.SIGTERM)
		<-exited
	})
	testkit.Eventually(b, name+" listens", func() bool {
		select {
		case <-exited:
			b.Fatalf("%s did not start:\n%s", name, &said)
		default:
		}
		c, err := net.Dial("tcp", address)
		return err == nil && c.Close() == nil
	})
	return command.Process.Pid
}

// startNginx runs nginx on one core, with testdata/nginx.conf and the servers of another file
// there. In both, $ADDRESS becomes a free address, and each $NAME among values is replaced.
func startNginx(b *testing.B, core int, site string, values map[string]string) benchServer {
	dir, address := b.TempDir(), freeAddress(b)
	values["ADDRESS"], values["EXPOSED"] = address, exposedHeaders(b)
	for name, source := range map[string]string{"nginx.conf": "nginx.conf", "site.conf": site} {
		template, err := os.ReadFile(filepath.Join("testdata", source))
		testkit.Must(b, err)
		config := os.Expand(string(template), func(name string) string { return values[name] })
		testkit.WriteFile(b, dir, name, []byte(config), time.Now())
	}

	// Go has raised its own limit on open files, and passes that on only once it has been set.
	var limit syscall.Rlimit
	testkit.Must(b, syscall.Getrlimit(syscall.RLIMIT_NOFILE, &limit))
	testkit.Must(b, syscall.Setrlimit(syscall.RLIMIT_NOFILE, &limit))
	return benchServer{nginxPlain, "http://" + address, startPeer(b, core, address, "nginx", "-p", dir, "-e", "stderr", "-c", "nginx.conf")}
}

var exposed string

// exposedHeaders returns Drupe's Access-Control-Expose-Headers, so that nginx can send the same.
func exposedHeaders(b *testing.B) string {
	if exposed == "" {
		server := launch.Start(b, b.TempDir())
		defer server.Kill()
		server.Put(uploader, smallBlob).Is(b, 201)
		exposed = server.Get(smallBlob).Is(b, 200).Header.Get("Access-Control-Expose-Headers")
	}
	return exposed
}

// startPeers serves a folder by nginx, with and without tcp_nopush, and by Varnish, which caches
// nginx's answers in memory.
func startPeers(b *testing.B, folder string) []benchServer {
	nopush, cached := freeAddress(b), freeAddress(b)
	nginx := startNginx(b, serverCore, "hits.conf", map[string]string{"FOLDER": folder, "NOPUSH": nopush})
	varnish := startPeer(b, serverCore, cached, "varnishd", "-F", "-j", "none", "-n", filepath.Join(b.TempDir(), "varnish"), "-T", "none",
		"-a", cached, "-b", nginx.address(), "-s", "malloc,3g")
	return []benchServer{nginx, {nginxNopush, "http://" + nopush, nginx.pid}, {"Varnish", "http://" + cached, varnish}}
}

// cpuTime returns the user and system CPU time of a process and its running children.
func cpuTime(b *testing.B, pid int) (used time.Duration) {
	const userField, tick = 11, 10 * time.Millisecond
	stat, err := os.ReadFile(fmt.Sprintf("/proc/%d/stat", pid))
	testkit.Must(b, err)
	_, rest, _ := strings.Cut(string(stat), ") ")
	for _, field := range strings.Fields(rest)[userField : userField+2] {
		ticks, err := strconv.Atoi(field)
		testkit.Must(b, err)
		used += time.Duration(ticks) * tick
	}
	for _, child := range children(b, pid) {
		used += cpuTime(b, child)
	}
	return used
}

func children(b *testing.B, pid int) (pids []int) {
	list, err := os.ReadFile(fmt.Sprintf("/proc/%d/task/%[1]d/children", pid))
	testkit.Must(b, err)
	for field := range strings.FieldsSeq(string(list)) {
		child, err := strconv.Atoi(field)
		testkit.Must(b, err)
		pids = append(pids, child)
	}
	return pids
}
