//go:build linux

package proof

import (
	"bytes"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/drupe-cache/drupe/internal/test/launch"
	"github.com/drupe-cache/drupe/internal/test/testkit"
)

var must = testkit.Must

const (
	alice = testkit.Key("alice")
	bob   = testkit.Key("bob")
)

func TestMain(m *testing.M) { os.Exit(launch.Main(m)) }

// serves reports whether the server has the blob. It stops the test on any answer but the right
// bytes or 404.
func serves(t *testing.T, server *launch.Server, data []byte) bool {
	t.Helper()
	got := server.Get(data)
	if got.Status != 404 && (got.Status != 200 || !bytes.Equal(got.Body, data)) {
		t.Fatalf("%s: got %d with %d bytes that are not its %d", testkit.Hex(data), got.Status, len(got.Body), len(data))
	}
	return got.Status == 200
}

// awaitAgreement waits until the list, the totals and the folder all say the same, and returns the list.
func awaitAgreement(t *testing.T, server *launch.Server, folder string) (listed map[string]int64) {
	t.Helper()
	testkit.Eventually(t, "the totals match the disk", func() bool {
		onDisk, files, size := map[string]int64{}, 0.0, 0.0
		for path, bytes := range testkit.Files(t, folder) {
			name := filepath.Base(path)
			onDisk[name[:strings.IndexAny(name+".", "_.")]] = bytes
			files, size = files+1, size+float64(bytes)
		}
		listed = server.Listed(t, "")
		metrics := server.Metrics(t)
		return maps.Equal(listed, onDisk) && metrics["drupe_stored_files"] == files && metrics["drupe_stored_bytes"] == size
	})
	return listed
}

// inNamespace makes a command run in new user and mount namespaces, where the host's user hostID
// appears as id. It skips the test if the system forbids that.
func inNamespace(t *testing.T, command *exec.Cmd, id, hostID int) {
	hostGroup := os.Getegid()
	if os.Geteuid() == 0 {
		hostGroup = hostID
	}
	attributes := syscall.SysProcAttr{
		Cloneflags:  syscall.CLONE_NEWUSER | syscall.CLONE_NEWNS,
		UidMappings: []syscall.SysProcIDMap{{ContainerID: id, HostID: hostID, Size: 1}},
		GidMappings: []syscall.SysProcIDMap{{ContainerID: id, HostID: hostGroup, Size: 1}},
		Credential:  &syscall.Credential{Uid: uint32(id), Gid: uint32(id), NoSetGroups: true},
	}
	trial := exec.Command("/bin/true")
	trial.SysProcAttr = &attributes
	testkit.Needs(t, "user namespaces", trial.Run())
	command.SysProcAttr = new(attributes)
}
