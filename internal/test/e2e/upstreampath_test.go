package e2e

import (
	"fmt"
	"strings"
	"testing"

	"github.com/drupe-cache/drupe/internal/test/launch"
	"github.com/drupe-cache/drupe/internal/test/origin"
	"github.com/drupe-cache/drupe/internal/test/testkit"
)

func TestUpstreamsPathIsNeitherShownNorLogged(t *testing.T) {
	shared, alone := origin.Start(t, origin.Status(500)).URL, origin.Start(t, origin.Status(500)).URL
	s := launch.Start(t, t.TempDir(), "LOG_LEVEL=debug", fmt.Sprintf("UPSTREAM_SERVERS=%s/hush1,%[1]s/hush2/,%[1]s,%s/hush3", shared, alone))
	miss := s.Get(testkit.Bytes("absent", 10)).Is(t, 404)
	seen := fmt.Sprint(miss.Header, string(miss.Body))
	for _, path := range []string{"/_upstream", "/metrics", "/_stats", "/_info", "/"} {
		seen += string(s.Do("GET", path, nil).Is(t, 200).Body)
	}
	s.Kill()
	log, _ := s.Wait()
	for line := range strings.Lines(seen + log) {
		if strings.Contains(line, "hush") {
			t.Errorf("a path is in %s", line)
		}
	}
	if want := fmt.Sprintf(`"upstream_servers":["%s#1","%[1]s#2","%[1]s","%s"]`, shared, alone); !strings.Contains(seen, want) {
		t.Errorf("%s is not in %s", want, seen)
	}
	if !strings.Contains(log, "a redirect shows clients the path") {
		t.Errorf("there is no warning in %s", log)
	}
}
