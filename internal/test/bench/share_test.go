package bench

import (
	"crypto/sha256"
	"io"
	"math/rand/v2"
	"os"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/drupe-cache/drupe/internal/test/launch"
	"github.com/drupe-cache/drupe/internal/test/testkit"
)

// BenchmarkShareMemory pipes 5 GiB through drupe share and drupe get, and fails
// if either, or the server, has 64 MB resident. It needs Linux, and that much free disk.
func BenchmarkShareMemory(b *testing.B) {
	const size, tail, targetMB = 5 << 30, 4 << 20, 64
	server := launch.Start(b, b.TempDir(), "FEATURE_SHARE_ENABLED=public")
	client := func(args ...string) *exec.Cmd {
		command := launch.Command(launch.Binary(b), b.TempDir(), "DRUPE_SERVER="+server.URL, "NOSTR_SECRET_KEY="+testkit.Key("bench").Nsec())
		command.Args, command.Stderr = append(command.Args, args...), os.Stderr
		return command
	}
	// The peak is read while the process still has some of its work left.
	peak := func(name string, process *os.Process) {
		resident := residentMB(b, &launch.Server{Process: process}, "VmHWM:")
		if b.ReportMetric(resident, name+"-MB"); resident >= targetMB {
			b.Errorf("%s had %.1f MB, and the target is under %d", name, resident, targetMB)
		}
	}
	for b.Loop() {
		sent, got, link, began := sha256.New(), sha256.New(), &strings.Builder{}, time.Now()
		share := client("share", "-")
		share.Stdout = link
		in, _ := share.StdinPipe()
		testkit.Must(b, share.Start())
		_, err := io.CopyN(io.MultiWriter(in, sent), rand.NewChaCha8([32]byte{}), size)
		testkit.Must(b, err)
		peak("share", share.Process)
		testkit.Must(b, in.Close())
		testkit.Must(b, share.Wait())
		b.ReportMetric(time.Since(began).Seconds(), "share-s")

		get, began := client("get", link.String()), time.Now()
		out, _ := get.StdoutPipe()
		testkit.Must(b, get.Start())
		_, err = io.CopyN(got, out, size-tail)
		testkit.Must(b, err)
		peak("get", get.Process)
		_, _ = io.Copy(got, out)
		testkit.Must(b, get.Wait())
		b.ReportMetric(time.Since(began).Seconds(), "get-s")
		if peak("server", server.Process); string(got.Sum(nil)) != string(sent.Sum(nil)) {
			b.Fatal("the bytes differ")
		}
	}
}
