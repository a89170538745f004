package e2e

import (
	"net/http"
	"path/filepath"
	"strings"
	"testing"

	"github.com/drupe-cache/drupe/internal/test/gateway"
	"github.com/drupe-cache/drupe/internal/test/launch"
	"github.com/drupe-cache/drupe/internal/test/origin"
	"github.com/drupe-cache/drupe/internal/test/testkit"
)

func TestBucketThatCannotBeUsedStopsTheStart(t *testing.T) {
	t.Parallel()
	bucket := gateway.Start(t)
	readOnly := bucket.Tap()
	readOnly.Set(func(w http.ResponseWriter, r *http.Request, server http.Handler) {
		if r.Method == http.MethodDelete {
			w.WriteHeader(http.StatusForbidden)
		} else {
			server.ServeHTTP(w, r)
		}
	})
	for setting, advice := range map[string]string{
		"S3_ENDPOINT=" + readOnly.URL:                            "may list, read, write and delete",
		"S3_ENDPOINT=" + origin.Start(t, origin.Status(404)).URL: "check S3_",
		"S3_SECRET_ACCESS_KEY=not-the-secret":                    "refuses the credentials; check S3_ACCESS_KEY_ID and S3_SECRET_ACCESS_KEY",
		"S3_ACCESS_KEY_ID=unknown":                               "refuses the credentials",
		"S3_BUCKET=absent":                                       `has no bucket named "absent"; create it, or check S3_BUCKET`,
		"S3_REGION=elsewhere":                                    "check S3_REGION",
		"S3_ENDPOINT=" + bucket.URL[len("http://"):] + "/":       "check S3_ENDPOINT",
	} {
		for _, args := range [][]string{{"serve"}, {"sync", "--storage-path=."}} {
			command := launch.Command(launch.Binary(t), t.TempDir(), append(bucket.Settings(), setting)...)
			command.Args = append(command.Args, args...)
			said, _ := command.CombinedOutput()
			same(t, command.ProcessState.ExitCode(), 1)
			mustMention(t, string(said), advice)
			mustOmit(t, string(said), "not-the-secret", gateway.SecretKey)
		}
	}
}

func TestOperatorMovesAServerIntoABucket(t *testing.T) {
	t.Parallel()
	bucket := gateway.Start(t)
	u := newUser(t, bucket.Settings()...)
	mustMention(t, u.run(1, "sync").stderr, "STORAGE_PATH")
	mustMention(t, newUser(t).run(2, "sync").stderr, "S3_BUCKET")
	alone := launch.Start(t, u.dir)
	alone.Put(alice, photo).Is(t, 201)
	alone.Put(alice, video).Is(t, 201)
	mustMention(t, u.run(1, "sync").stderr, "in use by another Drupe")
	alone.Kill()

	first := u.run(done, "sync")
	mustMention(t, first.stdout, "copied 2 blobs")
	mustMention(t, first.stderr, "2 of 2 blobs")
	mustMention(t, u.run(done, "sync").stdout, "copied 0 blobs", "2 were there already")

	old := launch.Start(t, u.dir, bucket.Settings()...)
	var almonds []string
	for _, setting := range bucket.Settings() {
		almonds = append(almonds, "ALMOND_"+setting)
	}
	fresh := launch.Start(t, t.TempDir(), almonds...)
	same(t, string(fresh.Get(video).Is(t, 200).Body), string(video))
	same(t, len(fresh.Listed(t, alice)), 2)
	fresh.Delete(alice, photo).Is(t, 204)
	testkit.Eventually(t, "the delete reaches the other node", func() bool { return old.Get(photo).Status == 404 })
	same(t, len(testkit.Files(t, filepath.Join(u.dir, "files"))), 1)

	metrics := old.Metrics(t)
	same(t, [3]float64{metrics["drupe_bucket_up"], metrics["drupe_bucket_files"], metrics["drupe_bucket_bytes"]}, [3]float64{1, 1, float64(len(video))})
	mustMention(t, string(old.Do("GET", "/_stats", nil).Body), `"bucket":{"up":true,"files":1,`)
	old.Kill()
	log, _ := old.Wait()
	mustOmit(t, log, gateway.SecretKey, `"level":"error"`, "run drupe sync")
}

func TestLocalCacheLeavesAServersBucketAlone(t *testing.T) {
	t.Parallel()
	bucket := gateway.Start(t)
	command := launch.Command(launch.Binary(t), t.TempDir(), append(bucket.Settings(), "STORAGE_PATH=files")...)
	command.Args = append(command.Args, "cache")
	launch.StartCommand(t, command).Get(photo).Is(t, 404)
	same(t, strings.Join(bucket.Keys(""), " "), "")
}

func TestOperatorUndoesATypoInTheBucketsLimit(t *testing.T) {
	t.Parallel()
	bucket := gateway.Start(t)
	u, start := newUser(t, bucket.Settings()...), func(settings ...string) *launch.Server {
		return launch.Start(t, t.TempDir(), append(bucket.Settings(), settings...)...)
	}
	awaitTrash := func(uploads string) {
		testkit.Eventually(t, "the trash has "+uploads, func() bool { return strings.Contains(u.run(done, "trash").stdout, uploads) })
	}
	mustMention(t, newUser(t, bucket.Settings()[1:]...).run(2, "trash").stderr, "S3_ENDPOINT")
	first := start()
	first.Put(alice, photo).Is(t, 201)
	first.Put(alice, video).Is(t, 201)
	first.Kill()

	typo := start("S3_MAX_TOTAL_SIZE=2B")
	awaitTrash("2 uploads")
	testkit.Eventually(t, "the node counts them", func() bool { return typo.Metrics(t)["drupe_trash_files"] == 2 })
	typo.Get(photo).Is(t, 404)
	typo.Delete(alice, video).Is(t, 204)
	fixed := start("S3_MAX_TOTAL_SIZE=2GB")
	awaitTrash("is empty")
	same(t, string(fixed.Get(photo).Is(t, 200).Body), string(photo))
	fixed.Get(video).Is(t, 404)

	start("S3_MAX_TOTAL_SIZE=2B")
	awaitTrash(testkit.Hex(photo))
	mustMention(t, u.run(done, "trash", "--empty").stdout, "deleted 1 upload")
	same(t, len(bucket.Blobs()), 0)
}
