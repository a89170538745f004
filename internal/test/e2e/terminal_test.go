//go:build linux

package e2e

import (
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/creack/pty"

	"github.com/drupe-cache/drupe/internal/test/launch"
	"github.com/drupe-cache/drupe/internal/test/origin"
	"github.com/drupe-cache/drupe/internal/test/testkit"
)

// onTerminal runs a command on a pseudo-terminal, which attach connects to it, and returns what
// the command drew there.
func (u *user) onTerminal(code int, attach func(*exec.Cmd, *os.File), args ...string) (screen string, said outcome) {
	u.t.Helper()
	control, terminal, err := pty.Open()
	testkit.Needs(u.t, "a pseudo-terminal", err)
	defer control.Close()
	command := u.command(args...)
	attach(command, terminal)
	must(u.t, command.Start())
	must(u.t, terminal.Close())
	drawn, _ := io.ReadAll(control) // it ends with an error, when the command does
	return string(drawn), u.finish(code, command)
}

func asStdout(command *exec.Cmd, terminal *os.File) { command.Stdout = terminal }
func asStderr(command *exec.Cmd, terminal *os.File) { command.Stderr = terminal }

func TestTerminalGetsBarsAndTablesButNoBinary(t *testing.T) {
	t.Parallel()
	server := launch.Start(t, t.TempDir())
	u, data := aliceAt(t, server.URL), testkit.Bytes("bars", 1<<20)
	link := server.URL + "/" + testkit.Hex(data) + ".bin"

	screen, said := u.onTerminal(done, asStderr, "put", u.write("large", data))
	mustMention(t, screen, "hashing large", "sending large", "%")
	same(t, said.stdout, link+"\n")
	screen, _ = u.onTerminal(done, asStderr, "get", link)
	mustMention(t, screen, "getting", "%")
	screen, said = u.onTerminal(done, asStdout, "put", "large")
	same(t, screen+said.stderr, link+"\r\n")

	screen, _ = u.onTerminal(done, asStdout, "ls")
	mustMention(t, screen, "SIZE", "1 MB", link)

	links := u.run(done, "put", u.write("text", []byte("grüße\n")), u.write("escapes", []byte("\x1b[2J"))).lines()
	screen, _ = u.onTerminal(done, asStdout, "get", links[0], "-o", "-")
	same(t, screen, "grüße\r\n")
	for _, unsafe := range []string{link, links[1]} {
		screen, said = u.onTerminal(failed, asStdout, "get", unsafe, "-o", "-")
		same(t, screen, "")
		mustMention(t, said.stderr, "give -o a file")
	}
}

func TestInterruptLeavesNothingBehind(t *testing.T) {
	t.Parallel()
	const interrupted = 130
	server := origin.Start(t, origin.Pause(1000, nil, origin.Serve(video)))
	u, old := aliceAt(t, server.URL), []byte("old")
	get := u.command("get", testkit.Hex(video), "-o", u.write("old", old))
	must(t, get.Start())
	testkit.Eventually(t, "the download has begun", func() bool { return len(server.Requests()) == 1 })
	same(t, len(namesIn(t, u.dir)), 2)
	must(t, get.Process.Signal(os.Interrupt))
	same(t, u.finish(interrupted, get), outcome{stderr: "drupe: interrupted\n"})
	u.has(map[string][]byte{"old": old})

	put := u.command("put", "-")
	stdin, err := put.StdinPipe()
	must(t, err)
	must(t, put.Start())
	_, err = stdin.Write(make([]byte, 2<<20)) // more than a pipe holds, so it is being read
	must(t, err)
	must(t, put.Process.Signal(syscall.SIGTERM))
	u.finish(interrupted, put)
	server.WasAsked(t, "GET")
}

func TestFIFOsDevicesAndLinksStayWhatTheyAre(t *testing.T) {
	t.Parallel()
	server := launch.Start(t, t.TempDir())
	u, hash := aliceAt(t, server.URL), testkit.Hex(photo)
	fifo := filepath.Join(u.dir, "fifo")
	must(t, syscall.Mkfifo(fifo, 0o600))

	put := u.command("put", "fifo")
	must(t, put.Start())
	must(t, os.WriteFile(fifo, photo, 0))
	mustMention(t, u.finish(done, put).stdout, hash+".jpg")
	get := u.command("get", hash, "-o", "fifo")
	must(t, get.Start())
	got, err := os.ReadFile(fifo)
	must(t, err)
	u.finish(done, get)
	same(t, string(got), string(photo))
	must(t, os.Remove(fifo))

	private := filepath.Join(u.dir, u.write("private", nil))
	must(t, os.Chmod(private, 0o600))
	must(t, os.Symlink("private", filepath.Join(u.dir, "link")))
	u.run(done, "get", hash, "-o", "link")
	u.has(map[string][]byte{"private": photo, "link": photo})
	stat, err := os.Stat(private)
	must(t, err)
	same(t, stat.Mode().Perm(), 0o600)
	same(t, u.run(done, "get", hash, "-o", "/proc/self/fd/1").stdout, string(photo))
}

func TestNamesNeedNotBeUTF8(t *testing.T) {
	t.Parallel()
	u := aliceAt(t, launch.Start(t, t.TempDir()).URL)
	link := u.run(done, "put", u.write("caf\xe9,1", photo)).lines()[0]
	u.run(done, "get", link, "-o", "th\xe9")
	u.has(map[string][]byte{"caf\xe9,1": photo, "th\xe9": photo})
}

func TestLostOutputIsNoSuccess(t *testing.T) {
	t.Parallel()
	server := launch.Start(t, t.TempDir())
	upload(t, server, photo)
	u := aliceAt(t, server.URL)
	full, err := os.OpenFile("/dev/full", os.O_WRONLY, 0)
	testkit.Needs(t, "/dev/full", err)
	defer full.Close()
	reader, broken, err := os.Pipe()
	must(t, err)
	defer broken.Close()
	must(t, reader.Close())

	for _, args := range [][]string{{"put", u.write("a", photo)}, {"get", testkit.Hex(photo), "-o", "-"}, {"ls"}, {"token", "list"}} {
		command := u.command(args...)
		command.Stdout = full
		mustMention(t, u.finish(failed, command).stderr, "no space left")
		command = u.command(args...)
		command.Stdout = broken
		same(t, u.finish(failed, command).stderr, "")
	}
}

func TestATerminalIsAskedForPassphrasesAndShownOnlyText(t *testing.T) {
	t.Parallel()
	u := aliceAt(t, launch.Start(t, t.TempDir(), sharing).URL)
	typing := func(code int, keys string, args ...string) outcome {
		control, terminal, err := pty.Open()
		testkit.Needs(t, "a pseudo-terminal", err)
		defer control.Close()
		defer terminal.Close()
		_, err = control.WriteString(keys)
		must(t, err)
		command := u.command(args...)
		command.Stdin = terminal
		return u.finish(code, command)
	}
	mustMention(t, typing(badUsage, "one\ntwo\n", "share", "-", "--passphrase").stderr, "differ")
	link := typing(done, "sesame\nsesame\ntyped\n\x04", "share", "-", "--passphrase").lines()[0]
	said := typing(done, "slip\nsesame\n", "get", link)
	mustMention(t, said.stderr, "9 tries are left")
	same(t, said.stdout, "typed\n")

	screen, _ := u.onTerminal(done, asStdout, "get", u.sharesText("grüße"))
	same(t, screen, "grüße\r\n")
	screen, _ = u.onTerminal(done, asStdout, "get", u.sharesText("\x1b[2J"))
	same(t, screen, "shared.txt\r\n")
	screen, _ = u.onTerminal(done, asStdout, "get", u.sharesText("\x1b[2J"), "-o", "-")
	same(t, screen, "shared (2).txt\r\n")
	u.has(map[string][]byte{"shared.txt": []byte("\x1b[2J"), "shared (2).txt": []byte("\x1b[2J")})
}

func TestAPlaceThatCannotBeOpenedUsesNoDownload(t *testing.T) {
	t.Parallel()
	u := aliceAt(t, launch.Start(t, t.TempDir(), sharing).URL)
	link := u.sharesText("kept")
	must(t, syscall.Mknod(filepath.Join(u.dir, "socket"), syscall.S_IFSOCK|0o600, 0))
	mustMention(t, u.run(failed, "get", link, "-o", "socket").stderr, "Nothing has been used up")
	same(t, u.with("TMPDIR=/missing").run(done, "get", link, "-o", "-").stdout, "kept")
}
