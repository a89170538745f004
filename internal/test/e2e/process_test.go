package e2e

import (
	"bytes"
	"io"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/drupe-cache/drupe/internal/test/launch"
	"github.com/drupe-cache/drupe/internal/test/testkit"
)

var (
	must  = testkit.Must
	photo = testkit.Sample("photo.jpg")
	video = testkit.Sample("video.mp4")
)

const alice = testkit.Key("alice")

func TestMain(m *testing.M) { os.Exit(launch.Main(m)) }

func send(t *testing.T, method, url, token string, body io.Reader) (status int, answer []byte) {
	t.Helper()
	request, err := http.NewRequestWithContext(t.Context(), method, url, body)
	must(t, err)
	request.Header.Set("Authorization", token)
	response, err := http.DefaultClient.Do(request)
	must(t, err)
	defer response.Body.Close()
	answer, err = io.ReadAll(response.Body)
	must(t, err)
	return response.StatusCode, answer
}

func token(verb string, data []byte) string { return alice.Token(time.Now(), verb, testkit.Hex(data)) }

func upload(t *testing.T, server *launch.Server, data []byte) {
	t.Helper()
	if status, answer := send(t, "PUT", server.URL+"/upload", token("upload", data), bytes.NewReader(data)); status != 201 {
		t.Fatalf("got %d: %s", status, answer)
	}
}

// serves reports whether the server has the blob. It stops the test on any answer but the right
// bytes or 404.
func serves(t *testing.T, server *launch.Server, data []byte) bool {
	t.Helper()
	status, answer := send(t, "GET", server.URL+"/"+testkit.Hex(data), "", nil)
	if status != 404 && !bytes.Equal(answer, data) {
		t.Fatalf("got %d with %d other bytes", status, len(answer))
	}
	return status == 200
}

func TestAcknowledgedBlobsClaimsAndOrderSurviveAKill(t *testing.T) {
	dir := t.TempDir()
	testkit.WriteFile(t, dir, ".env", []byte("\ufeffexport MAX_TOTAL_FILES=\"2\" # tiny\r\n"), time.Now())
	server := launch.Start(t, dir)
	upload(t, server, photo)
	upload(t, server, video)
	server.Kill()

	server = launch.Start(t, dir)
	if !serves(t, server, video) || !serves(t, server, photo) {
		t.Fatal("a blob was lost")
	}
	upload(t, server, []byte("one more"))
	if status, _ := send(t, "DELETE", server.URL+"/"+testkit.Hex(video), token("delete", video), nil); status != 204 || serves(t, server, photo) {
		t.Errorf("the delete got %d, or the oldest blob is still there", status)
	}
	if files := testkit.Files(t, filepath.Join(dir, "files")); len(files) != 1 {
		t.Errorf("the folder has %v", files)
	}
}

func TestEdgeKeepsWhatItFetched(t *testing.T) {
	origin := launch.Start(t, t.TempDir())
	long := testkit.Bytes("long", 5<<20)
	upload(t, origin, long)
	edge := launch.Start(t, t.TempDir(), "UPSTREAM_SERVERS="+strings.Replace(origin.URL, "//", "//me:hunter2@", 1))
	fetched := serves(t, edge, long)
	origin.Kill()
	if !fetched || !serves(t, edge, long) || serves(t, edge, photo) {
		t.Error("the edge does not hold exactly the fetched blob")
	}
	edge.Kill()
	if log, _ := edge.Wait(); strings.Contains(log, "hunter2") {
		t.Errorf("the log has the password:\n%s", log)
	}
}

func TestSecondProcessIsRefused(t *testing.T) {
	dir := t.TempDir()
	first := launch.Start(t, dir)
	address := "BIND_ADDR=" + strings.TrimPrefix(first.URL, "http://")
	for dir, mentions := range map[string]string{dir: "in use by another Drupe process", t.TempDir(): "BIND_ADDR"} {
		second := launch.Command(launch.Binary(t), dir, address)
		if said, _ := second.CombinedOutput(); second.ProcessState.ExitCode() != 1 || !strings.Contains(string(said), mentions) {
			t.Errorf("%v: %s", second.ProcessState, said)
		}
	}
	upload(t, first, photo)
}

func TestTerminationLetsAnUploadFinish(t *testing.T) {
	if runtime.GOOS == "windows" {
		t.Skip("Windows has no SIGTERM to send")
	}
	dir := t.TempDir()
	server := launch.Start(t, dir, "ALLOWED_NPUBS="+alice.Npub(), "MAX_TOTAL_SIZE=5GB", "MAX_FILE_AGE_DAYS=7")
	terminate := readerFunc(func() {
		testkit.Eventually(t, "the upload has begun", func() bool { return len(testkit.Files(t, filepath.Join(dir, "files"))) == 1 })
		must(t, server.Process.Signal(syscall.SIGTERM))
		testkit.Eventually(t, "the port is closed", func() bool {
			c, err := net.Dial("tcp", strings.TrimPrefix(server.URL, "http://"))
			return err != nil || c.Close() != nil
		})
	})
	body := io.MultiReader(bytes.NewReader(video[:100]), terminate, bytes.NewReader(video[100:]))
	if status, answer := send(t, "PUT", server.URL+"/upload", token("upload", video), body); status != 201 {
		t.Fatalf("got %d: %s", status, answer)
	}
	log, exit := server.Wait()
	must(t, exit)
	for _, want := range []string{server.URL, `files"`, "5 GB", "7 days", "only the listed keys may upload", "stopped"} {
		if !strings.Contains(log, want) {
			t.Errorf("the log lacks %q:\n%s", want, log)
		}
	}
}

// readerFunc is an empty reader that does something when it is reached.
type readerFunc func()

func (f readerFunc) Read([]byte) (int, error) {
	f()
	return 0, io.EOF
}

func TestHelpAndVersion(t *testing.T) {
	for argument, wants := range map[string][]string{
		"--help":  {"version", "cache", "\nNetwork\n", "\nStorage\n", "\nAccess\n", "\nUpstreams\n", "\nLogging\n", "--bind-addr", "[BIND_ADDR=127.0.0.1:3000]"},
		"version": {"drupe ", runtime.GOOS},
	} {
		said, err := exec.Command(launch.Binary(t), argument).Output()
		must(t, err)
		for _, want := range wants {
			if !strings.Contains(string(said), want) {
				t.Errorf("drupe %s lacks %q:\n%s", argument, want, said)
			}
		}
	}
}
