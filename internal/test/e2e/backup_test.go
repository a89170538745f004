package e2e

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/drupe-cache/drupe/internal/test/launch"
	"github.com/drupe-cache/drupe/internal/test/testkit"
)

// awaitRecordLog waits until the server in dir has written all its records for other processes.
func awaitRecordLog(t *testing.T, dir string) {
	t.Helper()
	testkit.Eventually(t, "the record log is complete", func() bool {
		head, _ := os.ReadFile(filepath.Join(dir, "files", ".drupe", "records", "head"))
		fields := strings.Fields(string(head))
		return len(fields) > 2 && fields[2] == "1"
	})
}

func TestBackupOfARunningServerServesItsOwnersBlobs(t *testing.T) {
	dir, backup := t.TempDir(), filepath.Join(t.TempDir(), "backup")
	server := launch.Start(t, dir)
	server.Put(alice, photo).Is(t, 201)
	server.Put(alice, video).Is(t, 201)
	awaitRecordLog(t, dir)
	mustMention(t, run(t, dir, 0, []string{"backup", backup}), "2 of 2 blobs", "copied 2 blobs", "0 failed")
	mustMention(t, run(t, dir, 0, []string{"backup", backup}, "S3_BUCKET=media"), "copied 0 blobs", "2 were there already", "not the bucket media")
	mustMention(t, run(t, dir, 2, []string{"backup", ""}), "DIR is empty")

	path := testkit.ShardPath(photo, ".jpg")
	must(t, os.WriteFile(filepath.Join(dir, "files", path), video, 0o644))
	mustMention(t, run(t, dir, 1, []string{"backup", backup}), path+" is not copied", "keeps its good copy", "1 failed")
	restored := launch.Start(t, t.TempDir(), "STORAGE_PATH="+backup)
	if len(restored.Listed(t, alice)) != 2 || !serves(t, restored, photo) {
		t.Error("the backup does not have Alice's blobs")
	}
}

func TestVerifyNamesMissingUploads(t *testing.T) {
	dir := t.TempDir()
	server := launch.Start(t, dir)
	server.Put(alice, photo).Is(t, 201)
	server.Put(alice, video).Is(t, 201)
	if said := run(t, dir, 0, []string{"verify"}); !strings.HasSuffix(said, "0 set aside, 0 unreadable\n") {
		t.Errorf("said %s", said)
	}
	path := testkit.ShardPath(photo, ".jpg")
	must(t, os.Remove(filepath.Join(dir, "files", path)))
	mustMention(t, run(t, dir, 1, []string{"verify", "--repair"}), "missing: "+path+"\n", "0 unreadable, 1 missing\n", "drupe rm")
	server.Get(photo).Is(t, 404)
	server.Kill()
	mustMention(t, run(t, dir, 1, []string{"verify"}), "missing: "+path+"\n")
	launch.Start(t, dir).Delete(alice, photo)
	run(t, dir, 0, []string{"verify"})
}

func TestAdviceOnADamagedUpload(t *testing.T) {
	dir := t.TempDir()
	server := launch.Start(t, dir)
	server.Put(alice, photo).Is(t, 201)
	awaitRecordLog(t, dir)
	path := testkit.ShardPath(photo, ".jpg")
	must(t, os.WriteFile(filepath.Join(dir, "files", path), video, 0o644))
	u, link := aliceAt(t, server.URL), server.URL+"/"+testkit.Hex(photo)
	mustMention(t, u.run(notFound, "get", link).stderr, "is damaged", "drupe put FILE heals it")
	mustMention(t, u.run(failed, "mirror", link).stderr, "is damaged", "drupe put FILE heals it")
	run(t, dir, 0, []string{"verify", "--repair"})
	mustMention(t, run(t, dir, 0, []string{"verify"}), "waiting to be healed: "+path+"\n")
	mustMention(t, run(t, dir, 1, []string{"backup", t.TempDir()}), "waiting to be healed")
}

func TestTrashIsShownAndEmptied(t *testing.T) {
	dir := t.TempDir()
	mustMention(t, run(t, dir, 1, []string{"trash", "--storage-path=."}), "not a storage folder")
	server := launch.Start(t, dir)
	server.Put(alice, photo).Is(t, 201)
	server.Put(alice, video).Is(t, 201)
	mustMention(t, run(t, dir, 0, []string{"trash"}), "is empty")
	server.Kill()
	server = launch.Start(t, dir, "MAX_TOTAL_FILES=1")
	var said string
	testkit.Eventually(t, "the photo is in the trash", func() bool {
		said = run(t, dir, 0, []string{"trash"}, "TRASH_HOURS=5")
		return strings.Contains(said, "image/jpeg")
	})
	mustMention(t, said, testkit.Hex(photo), "1 upload (", "TRASH_HOURS=5;", "evict old ones for good", "MAX_TOTAL_FILES")
	row := strings.Fields(strings.Split(said, "\n")[1])
	since, _ := time.Parse("2006-01-02T15:04Z", row[len(row)-3])
	if until, _ := time.Parse("2006-01-02T15:04Z", row[len(row)-2]); until.Sub(since) != 5*time.Hour {
		t.Errorf("said %s", said)
	}
	run(t, dir, 0, []string{"verify"})
	mustMention(t, run(t, dir, 0, []string{"trash", "--empty"}), "deleted 1 upload (")
	mustMention(t, run(t, dir, 0, []string{"trash"}), "is empty")
	server.Kill()
	if server = launch.Start(t, dir); len(server.Listed(t, alice)) != 1 || serves(t, server, photo) {
		t.Error("the emptied trash came back")
	}
}
