package blossom

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/nbd-wtf/go-nostr"

	"github.com/drupe-cache/drupe/blossom/internal/reports"
	"github.com/drupe-cache/drupe/cache"
	"github.com/drupe-cache/drupe/internal/test/origin"
	"github.com/drupe-cache/drupe/internal/test/testkit"
)

func moderated(t *testing.T, s setup) *rig {
	s.server.Report, s.server.Mirror, s.server.Hints, s.server.Admins = Public, Public, Public, []cache.Owner{admin.Bytes()}
	return start(t, s)
}

func (r *rig) reportEvent(key testkit.Key, content string, blobs ...[]byte) nostr.Event {
	var hashes []string
	for _, data := range blobs {
		hashes = append(hashes, hexOf(data))
	}
	return key.Report(r.clock.Now(), content, hashes...)
}

func (r *rig) report(key testkit.Key, content string, blobs ...[]byte) reply {
	r.t.Helper()
	return r.do("PUT", "/report", []byte(r.reportEvent(key, content, blobs...).String()))
}

func (r *rig) openReports() (entries []reportEntry) {
	r.t.Helper()
	r.admin("GET", "reports").decode(&entries)
	return entries
}

func TestAdminsReportClosesEveryWayToABlob(t *testing.T) {
	for action, filesLeft := range map[Takedown]int{Quarantine: 1, Delete: 0} {
		r := moderated(t, setup{server: Options{Upload: Open, Takedown: action}, upstream: origin.Hold(photo, video)})
		r.upload(alice, photo).is(201)
		var answer reportResponse
		if r.report(admin, "", photo, video).decode(&answer); answer.Action != string(action) || len(answer.Processed) != 2 {
			t.Errorf("got %+v", answer)
		}
		for _, data := range [][]byte{photo, video} {
			r.get(data, "If-None-Match", `"`+hexOf(data)+`"`).refused(404, "blocked")
			r.do("HEAD", "/"+hexOf(data)+".jpg?xs="+r.source.URL, nil).refused(404, "blocked")
			r.upload(alice, data).refused(403, "blocked")
			r.do("PUT", "/upload", data).refused(403, "blocked")
			r.do("HEAD", "/upload", nil, "X-SHA-256", hexOf(data)).refused(403, "blocked")
			r.mirrorAs(bob, data, r.source.URL).refused(403, "blocked")
			r.mirrorAs(bob, data, testURL).refused(403, "blocked")
			r.delete(alice, data).is(404)
		}
		r.do("GET", "/list", nil).carries([]byte("[]"))
		r.do("GET", "/list/"+alice.Hex(), nil).carries([]byte("[]"))
		r.source.WasAsked(t)
		r.holdsFiles(filesLeft)
	}
}

func TestBlobBlockedWhileItIsFetchedIsNotKept(t *testing.T) {
	gate := make(chan struct{})
	r := moderated(t, setup{upstream: pausing(large, 2<<20, true, gate)})
	first := r.open("GET", "/"+hexOf(large), nil)
	r.report(admin, "", large).is(200)
	r.get(large).refused(404, "blocked")
	close(gate)
	r.finish(first)
	testkit.Eventually(t, "the folder is empty", func() bool { return len(testkit.Files(t, r.dir)) == 0 })
}

func TestReplayedReportCannotUndoAnUnblock(t *testing.T) {
	r := moderated(t, setup{})
	r.upload(alice, photo).is(201)
	r.report(admin, "a mistake", photo).is(200)
	r.report(admin, "a mistake", photo).is(200)
	r.admin("DELETE", "blocks/"+hexOf(photo)).is(200)
	r.report(admin, "a mistake", photo).refused(409, "lifted")
	r.get(photo).is(200)
	r.report(admin, "no mistake after all", photo).is(200)
	r.get(photo).is(404)
}

func TestAdminsReportFromElsewhereDestroysNothing(t *testing.T) {
	r := moderated(t, setup{server: Options{Takedown: Delete}})
	r.upload(alice, photo).is(201)
	old := r.reportEvent(admin, "", photo)
	r.clock.Advance(maxTakedownAge)
	r.do("PUT", "/report", []byte(old.String())).is(200)
	if r.get(photo).is(200); len(r.openReports()) != 1 {
		t.Error("the old report is not recorded")
	}
	r.admin("PUT", "blocks/"+hexOf(photo)+"?action=quarantine").is(200)
	r.report(admin, "", photo).is(200)
	r.holdsFiles(1)
}

func TestAdminsReportDatedAheadOnlyWaits(t *testing.T) {
	r := moderated(t, setup{})
	r.upload(alice, photo).is(201)
	now := r.clock.Now()
	for _, date := range []time.Time{now.Add(maxTakedownLead + time.Second), now.AddDate(0, 1, 0), time.Unix(1<<53, 0)} {
		r.do("PUT", "/report", []byte(admin.Report(date, "", hexOf(photo)).String())).is(200)
		if r.get(photo).is(200); len(r.openReports()) != 1 {
			t.Errorf("the report of %v is not recorded", date)
		}
	}
	r.do("PUT", "/report", []byte(admin.Report(now.Add(maxTakedownLead), "", hexOf(photo)).String())).is(200)
	r.get(photo).is(404)
}

func TestAppliedReportsAreForgottenOnceTheyCannotAct(t *testing.T) {
	const day = 24 * time.Hour
	dir, now := t.TempDir(), testkit.NewClock().Now()
	// The released format has no date, and this event was dated ahead when it acted.
	ahead := admin.Report(now.Add(30*day), "", hexOf(video))
	testkit.WriteFile(t, dir, "reports-acted/"+ahead.ID, []byte("{}\n"), now.Add(-day))
	restartAt := func(later time.Duration) *rig {
		stored, err := OpenReports(filepath.Join(dir, "reports"))
		must(t, err)
		r := moderated(t, setup{server: Options{Reports: stored}})
		r.clock.Advance(now.Add(later).Sub(r.clock.Now()))
		return r
	}
	restartAt(0).report(admin, "first", photo).is(200)
	restartAt(3650*day).report(bob, "under a wrong clock", photo).is(200)
	restartAt(2*day).report(admin, "second", photo).is(200)
	restartAt(0).report(admin, "first", photo).refused(409, "lifted")

	r := restartAt(30 * day)
	r.report(admin, "third", photo).is(200)
	r.do("PUT", "/report", []byte(ahead.String())).refused(409, "lifted")
	if left := testkit.Files(t, filepath.Join(dir, "reports-acted")); len(left) != 2 {
		t.Errorf("%v are left, want the undated report and the third", left)
	}
}

func TestOthersReportsOnlyWaitForAnAdmin(t *testing.T) {
	r := moderated(t, setup{})
	r.upload(alice, photo).is(201)
	r.report(bob, "first thoughts", photo).is(200)
	text := "<b>\x1b\n" + strings.Repeat("é", reports.MaxNoteLength)
	older := r.reportEvent(bob, "", photo)
	r.clock.Advance(time.Second)
	r.report(bob, text, photo, photo).is(200)
	r.do("PUT", "/report", []byte(older.String())).is(200)
	r.get(photo).is(200)
	want := reports.Report{
		Blob: hexOf(photo), Reporter: bob.Hex(), At: r.clock.Now().Unix(), Type: "spam", Content: text[:reports.MaxNoteLength-1],
		Event: r.reportEvent(bob, text, photo, photo).ID, CreatedAt: r.clock.Now().Unix(),
	}
	if got := r.openReports(); !slices.Equal(got, []reportEntry{{want, true}}) {
		t.Errorf("got %+v", got)
	}

	for _, action := range [][2]string{{"DELETE", "reports/" + hexOf(photo)}, {"PUT", "bans/" + bob.Hex()}, {"PUT", "blocks/" + hexOf(photo)}} {
		r.admin("DELETE", "bans/"+bob.Hex())
		r.report(bob, "", photo).is(200)
		r.report(alice, "", video).is(200)
		r.admin(action[0], action[1]).is(200)
		if got := r.openReports(); len(got) != 1 || got[0].Blob != hexOf(video) || got[0].Held {
			t.Errorf("after %v, got %+v", action, got)
		}
	}
	r.report(bob, "", photo).is(200)
	r.admin("DELETE", "reports/all").carries([]byte(`{"dismissed":1}`))
	r.admin("GET", "reports").carries([]byte("[]"))
}

func TestReportsAreBounded(t *testing.T) {
	onlyOnce(t)
	r := moderated(t, setup{adjust: func(s *Server) { s.reports.Limit = 2 * reports.MaxOpenPerKey }})
	var blobs [][]byte
	for i := range reports.MaxBlobs + 1 {
		blobs = append(blobs, fmt.Append(nil, i))
	}
	r.report(bob, "", blobs...).refused(400, "from 1 to 100")
	r.report(bob, "", blobs[:reports.MaxOpenPerKey]...).is(200)
	r.report(bob, "again", blobs[0]).is(200)
	r.report(bob, "", photo).refused(429, "one key may have")
	r.report(alice, "", photo).refused(429, "no room")
	r.upload(alice, photo).is(201)
	for i := range reports.MaxOpenPerKey {
		r.report(testkit.Key(fmt.Sprint(i)), "", photo).is(200)
	}
	r.report(alice, "", photo).refused(429, "no room")
	r.report(admin, "", video).is(200)
	if got := len(r.openReports()); got != 2*reports.MaxOpenPerKey {
		t.Errorf("%d reports are kept", got)
	}
}

func TestBadReports(t *testing.T) {
	start(t, setup{}).report(alice, "", photo).refused(404, "turned off")
	r := start(t, setup{server: Options{Report: Allowlist, Allowed: []cache.Owner{alice.Bytes()}, Admins: []cache.Owner{admin.Bytes()}}})
	r.upload(alice, photo).is(201)
	forged := r.reportEvent(bob, "", photo)
	forged.PubKey = admin.Hex()
	forged.ID = forged.GetID()
	r.do("PUT", "/report", []byte(forged.String())).refused(401, "signature")
	for _, body := range []string{"", "null", "[]", admin.Sign(testkit.Draft(r.clock.Now(), "delete", hexOf(photo))).String()} {
		r.do("PUT", "/report", []byte(body)).refused(400, "kind 1984")
	}
	r.report(admin, "").refused(400, "x tags")
	r.report(alice, strings.Repeat("a", maxReportBody), photo).refused(413, "64 KiB")
	r.report(bob, "", photo).refused(403, "allow list")
	r.report(alice, "", video).refused(404, "holds none")
	r.do("GET", "/report", nil).is(405)
	r.do("PUT", "/report", []byte("\ufeff"+r.reportEvent(alice, "", photo).String()+"\r\n"), "Expect", "100-continue").is(200)
	r.get(photo).is(200)
}

// The folder is never written again, so that what users have stored keeps opening.
func TestStoredReportsOpenWhole(t *testing.T) {
	dir := t.TempDir()
	must(t, os.CopyFS(dir, os.DirFS("testdata/format-1")))
	stored, err := OpenReports(filepath.Join(dir, "reports"))
	must(t, err)
	r := moderated(t, setup{server: Options{Reports: stored}})
	r.clock.Advance(fixtureTime.Sub(r.clock.Now()))
	want := reports.Report{
		Blob: hexOf(photo), Reporter: bob.Hex(), At: fixtureTime.Unix(), Type: "spam", Content: "an advert",
		Event: r.reportEvent(bob, "an advert", photo).ID, CreatedAt: fixtureTime.Unix(),
	}
	if got := r.openReports(); len(got) != 1 || got[0].Report != want {
		t.Errorf("got %+v", got)
	}
	r.report(admin, "", video).is(409)
}

var fixtureTime = time.Unix(1_790_000_000, 0)
