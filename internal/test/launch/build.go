package launch

import (
	"errors"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"sync"
	"testing"

	"github.com/drupe-cache/drupe/internal/test/testkit"
)

// build compiles the binary on its first call, and returns the binary's path. Main sets it.
var build = func() (string, error) { return "", errors.New("the package's TestMain must call launch.Main") }

// Main is the TestMain of a package that runs the binary. It runs the tests, and then
// removes the binary, which is built only if a test asks for it.
//
// For tests, the build has the same CGO_ENABLED as go test, so it reuses the packages that
// go test compiled. For benchmarks, the build has no cgo, as a release has none, and is
// done first, so that no benchmark times it.
func Main(m *testing.M) (exitCode int) {
	dir, err := os.MkdirTemp("", "drupe")
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		return 1
	}
	defer func() { _ = os.RemoveAll(dir) }()
	binary := filepath.Join(dir, "drupe.exe") // Windows needs the ending, and the others do not mind it
	command := exec.Command("go", "build", "-o", binary, "github.com/drupe-cache/drupe/cmd/drupe")
	command.Env = os.Environ() // as it is before any test changes it
	build = sync.OnceValues(func() (string, error) {
		if output, err := command.CombinedOutput(); err != nil {
			return "", fmt.Errorf("building drupe: %w\n%s", err, output)
		}
		return binary, nil
	})
	if flag.Parse(); flag.Lookup("test.bench").Value.String() != "" {
		command.Env = append(command.Env, "CGO_ENABLED=0")
		_, _ = build() // Binary reports the error
	}
	return m.Run()
}

// Binary returns the path of the drupe binary, which the first call builds.
func Binary(t testing.TB) string {
	t.Helper()
	binary, err := build()
	testkit.Must(t, err)
	return binary
}
