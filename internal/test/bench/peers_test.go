//go:build linux

package bench

import (
	"fmt"
	"net"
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

const nginxPlain, nginxNopush = "nginx", "nginx+nopush"

// benchServer is Drupe, nginx or Varnish, running on the server's core.
type benchServer struct {
	name, url string
	pid       int
}

// tool returns the path of a program. It also looks in /usr/sbin, where Debian puts servers and
// which is not on a user's PATH.
func tool(b *testing.B, name string) string {
	path, err := exec.LookPath(name)
	if err != nil {
		path, err = exec.LookPath("/usr/sbin/" + name)
	}
	if err != nil {
		b.Fatalf("%s is missing: apt-get install nginx-light varnish wrk", name)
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

// startPeer runs another server on the server's core until the benchmark ends, and returns once it
// listens on address.
func startPeer(b *testing.B, address, name string, args ...string) (pid int) {
	command := onCore(b, serverCore, exec.Command(tool(b, name), args...))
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

// startPeers serves a folder by nginx, with and without tcp_nopush, and by Varnish, which caches
// nginx's answers in memory.
func startPeers(b *testing.B, folder, exposedHeaders string) []benchServer {
	dir, plain, nopush, cached := b.TempDir(), freeAddress(b), freeAddress(b), freeAddress(b)
	template, err := os.ReadFile("testdata/nginx.conf")
	testkit.Must(b, err)
	values := map[string]string{"FOLDER": folder, "EXPOSED": exposedHeaders, "PLAIN": plain, "NOPUSH": nopush}
	config := os.Expand(string(template), func(name string) string { return values[name] })
	testkit.WriteFile(b, dir, "nginx.conf", []byte(config), time.Now())

	// Go has raised its own limit on open files, and passes that on only once it has been set.
	var limit syscall.Rlimit
	testkit.Must(b, syscall.Getrlimit(syscall.RLIMIT_NOFILE, &limit))
	testkit.Must(b, syscall.Setrlimit(syscall.RLIMIT_NOFILE, &limit))
	nginx := startPeer(b, nopush, "nginx", "-p", dir, "-e", "stderr", "-c", "nginx.conf")
	varnish := startPeer(b, cached, "varnishd", "-F", "-j", "none", "-n", filepath.Join(dir, "varnish"), "-T", "none",
		"-a", cached, "-b", plain, "-s", "malloc,3g")
	return []benchServer{{nginxPlain, "http://" + plain, nginx}, {nginxNopush, "http://" + nopush, nginx}, {"varnish", "http://" + cached, varnish}}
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
	children, err := os.ReadFile(fmt.Sprintf("/proc/%d/task/%[1]d/children", pid))
	testkit.Must(b, err)
	for field := range strings.FieldsSeq(string(children)) {
		child, err := strconv.Atoi(field)
		testkit.Must(b, err)
		used += cpuTime(b, child)
	}
	return used
}
