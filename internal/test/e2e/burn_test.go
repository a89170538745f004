package e2e

import (
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/drupe-cache/drupe/internal/client"
	"github.com/drupe-cache/drupe/internal/shareformat"
	"github.com/drupe-cache/drupe/internal/test/gateway"
	"github.com/drupe-cache/drupe/internal/test/launch"
	"github.com/drupe-cache/drupe/internal/test/testkit"
)

// inFolderAndBucket runs a test twice, with the settings for a local store and for a bucket. With
// a bucket, bucketDir is the folder of its objects.
func inFolderAndBucket(t *testing.T, test func(t *testing.T, bucketDir string, settings []string)) {
	t.Run("folder", func(t *testing.T) { test(t, "", []string{sharing}) })
	t.Run("bucket", func(t *testing.T) {
		bucket := gateway.Start(t)
		test(t, bucket.Dir, append(bucket.Settings(), sharing))
	})
}

func TestFiftyReadersRaceForOneDownload(t *testing.T) {
	inFolderAndBucket(t, func(t *testing.T, bucketDir string, settings []string) {
		nodes := []*launch.Server{launch.Start(t, t.TempDir(), settings...)}
		for bucketDir != "" && len(nodes) < 3 {
			nodes = append(nodes, launch.Start(t, t.TempDir(), settings...))
		}
		link := aliceAt(t, nodes[0].URL).with("DRUPE_PASSPHRASE=x").sharesText("only once", "--passphrase")
		// Each waits for its passphrase, so all have started before any claims.
		reader, readers, gates := newUser(t), []*exec.Cmd{}, []*os.File{}
		for i := range 50 {
			command := reader.command("get", link, "--server", nodes[i%len(nodes)].URL)
			stdin, gate, err := os.Pipe()
			must(t, err)
			command.Stdin = stdin
			must(t, command.Start())
			must(t, stdin.Close())
			readers, gates = append(readers, command), append(gates, gate)
		}
		for _, gate := range gates {
			_, _ = gate.WriteString("x\n")
			must(t, gate.Close())
		}
		codes := map[int]int{}
		for _, command := range readers {
			_ = command.Wait()
			code := command.ProcessState.ExitCode()
			codes[code]++
			same(t, reader.finish(code, command).stdout == "only once", code == done)
		}
		if codes[done] != 1 || codes[notFound] != 49 {
			t.Errorf("the exit codes were %v", codes)
		}
		reader.has(nil)
	})
}

func TestAKillRightAfterAClaimRevivesNothingAndLosesNothing(t *testing.T) {
	inFolderAndBucket(t, func(t *testing.T, _ string, settings []string) {
		dir, reader := t.TempDir(), newUser(t)
		server := launch.Start(t, dir, settings...)
		for _, start := range []string{"-o", "--", "ab"} { // a ticket may look like a flag
			link, unread := aliceAt(t, server.URL).sharesText("claimed"), aliceAt(t, server.URL).sharesText("unread")
			parsed, err := client.ParseLink(link)
			must(t, err)
			keys, _ := parsed.Key.Unlock("")
			ticket := start + shareformat.NewSecret().Text()[2:]
			server.Do("POST", parsed.URL().Path+"/claim", nil, "Share-Access", parsed.Key.Access().Text(), "Share-Proof", keys.Proof.Text(), "Share-Ticket", ticket).Is(t, 200)
			server.Kill()

			server = launch.Start(t, dir, settings...)
			mustMention(t, reader.run(notFound, "get", link, "--server", server.URL).stderr, "has been used")
			same(t, reader.run(done, "get", link, "--server", server.URL, "--resume", ticket).stdout, "claimed")
			same(t, reader.run(done, "get", unread, "--server", server.URL).stdout, "unread")
		}
	})
}

// allIn returns the names and the bytes of all that is in some folders.
func allIn(t *testing.T, dirs ...string) string {
	var all strings.Builder
	for _, dir := range slices.DeleteFunc(dirs, func(dir string) bool { return dir == "" }) {
		must(t, filepath.WalkDir(dir, func(path string, _ fs.DirEntry, _ error) error {
			data, _ := os.ReadFile(path) // a folder has none, and a temp file may have gone
			all.WriteString(filepath.ToSlash(strings.TrimPrefix(path, dir)) + "\n" + string(data))
			return nil
		}))
	}
	return all.String()
}

func TestDiskAndLogsHaveNoPlainTextOrKey(t *testing.T) {
	inFolderAndBucket(t, func(t *testing.T, bucketDir string, settings []string) {
		dir := t.TempDir()
		server := launch.Start(t, dir, append(settings, "LOG_LEVEL=debug", "ACCESS_LOG=true")...)
		u, text := aliceAt(t, server.URL).with("DRUPE_PASSPHRASE=open-sesame"), strings.Repeat("%PDF-1.7 the plum is ripe\n", 1000)
		link, revoked := u.shares(u.write("orchard-plan.pdf", []byte(text)), "--passphrase"), u.sharesText(text)
		parsed, err := client.ParseLink(link)
		must(t, err)
		keys, _ := parsed.Key.Unlock("open-sesame")
		for _, mangled := range []string{"%23", "%2523", "/", "?"} {
			server.Do("GET", parsed.URL().Path+mangled+parsed.Key.Text(), nil)
			server.Do("GET", "/below"+parsed.URL().Path+mangled+parsed.Key.Text(), nil)
		}
		same(t, server.Do("GET", parsed.URL().Path, nil).Is(t, 200).Header.Get("Cache-Control"), "no-store")
		same(t, server.Metrics(t)["drupe_shares"], 2)
		while := allIn(t, dir, bucketDir)
		same(t, strings.Count(while, "shares/content/"), 2)

		u.with("DRUPE_PASSPHRASE=wrong-guess").run(refused, "get", link)
		u.run(done, "get", link)
		u.run(done, "rm", revoked)
		after := allIn(t, dir, bucketDir)
		mustOmit(t, after, "shares/content/")
		server.Kill()
		log, _ := server.Wait()
		mustMention(t, log, "share created", "share opened", "share revoked", parsed.ID.String(), alice.Hex())
		access := parsed.Key.Access()
		for _, secret := range []string{
			"plum is ripe", "orchard-plan", "application/pdf", "open-sesame", "wrong-guess", testkit.Hex([]byte(text)),
			parsed.Key.Text(), string(parsed.Key[:]), access.Text(), string(access[:]), keys.Proof.Text(), string(keys.Proof[:]),
		} {
			if strings.Contains(while+after+log, secret) {
				t.Errorf("%q was found", secret)
			}
		}
	})
}
