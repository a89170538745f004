//go:build linux

package proof

import (
	"strings"
	"testing"

	"github.com/drupe-cache/drupe/internal/test/gateway"
	"github.com/drupe-cache/drupe/internal/test/launch"
	"github.com/drupe-cache/drupe/internal/test/testkit"
)

func TestStatsAndMetricsShowTheTrash(t *testing.T) {
	for _, limit := range []string{"MAX_TOTAL_SIZE=1", "S3_MAX_TOTAL_SIZE=1"} {
		t.Run(limit, func(t *testing.T) {
			dir, settings := t.TempDir(), []string{}
			if strings.HasPrefix(limit, "S3_") {
				settings = gateway.Start(t).Settings()
			}
			server := launch.Start(t, dir, settings...)
			server.Put(alice, testkit.Bytes("older", 600_000)).Is(t, 201)
			server.Put(alice, testkit.Bytes("newer", 700_000)).Is(t, 201)
			server.Kill()

			server = launch.Start(t, dir, append(settings, limit)...)
			awaitMetric(t, server, "trash_files", 1)
			awaitMetric(t, server, "trash_bytes", 600_000)
			if page := server.Do("GET", "/_stats", nil).Is(t, 200).Body; strings.Count(string(page), `"trash":{"count":1,"bytes":600000}`) != 1 {
				t.Errorf("got %s", page)
			}
		})
	}
}
