//go:build linux

package proof

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/drupe-cache/drupe/internal/test/launch"
	"github.com/drupe-cache/drupe/internal/test/origin"
	"github.com/drupe-cache/drupe/internal/test/testkit"
)

// inject attaches strace to a server, and makes the named system calls fail: those on the given
// paths, or all if there are none. detach stops that, and returns how many calls were failed.
func inject(t *testing.T, server *launch.Server, calls, how string, paths []string) (detach func() int) {
	record := filepath.Join(t.TempDir(), "calls")
	strace := exec.Command("strace", "-f", "-o", record, "-p", fmt.Sprint(server.Process.Pid), "-e", "trace="+calls, "-e", "inject="+calls+":"+how)
	for _, path := range paths {
		strace.Args = append(strace.Args, "-P", path)
	}
	stderr, err := strace.StderrPipe()
	must(t, err)
	testkit.Needs(t, "strace", strace.Start())
	t.Cleanup(func() { _ = strace.Process.Kill() })
	if said, _ := bufio.NewReader(stderr).ReadString('\n'); !strings.Contains(said, "attached") {
		testkit.Needs(t, "leave to trace a process", errors.New(said))
	}
	return func() int {
		must(t, strace.Process.Signal(os.Interrupt))
		_, _ = io.Copy(io.Discard, stderr)
		_ = strace.Wait() // it ends by the signal
		text, err := os.ReadFile(record)
		must(t, err)
		return strings.Count(string(text), "(INJECTED)")
	}
}

// expectOwned stops the test unless each blob is in the key's list, and is served.
func expectOwned(t *testing.T, server *launch.Server, key testkit.Key, blobs ...[]byte) {
	t.Helper()
	listed := server.Listed(t, key)
	for _, data := range blobs {
		if _, claimed := listed[testkit.Hex(data)]; !claimed || !serves(t, server, data) {
			t.Fatalf("%s is lost; its claim is there: %t", testkit.Hex(data), claimed)
		}
	}
}

func TestFaultAtAnyStepAcknowledgesNothingFalsely(t *testing.T) {
	named := func(name string) []byte { return testkit.Bytes(name, 1000) }
	held, whole, chunked, mirrored, fetched := [][]byte{named("a"), named("b")}, named("whole"), named("chunked"), named("mirrored"), named("fetched")
	var shards []string
	for _, data := range [][]byte{whole, chunked, mirrored, fetched} {
		shards = append(shards, filepath.Dir(testkit.ShardPath(data, "")))
	}
	index := []string{".drupe/index.db"}
	source := origin.Start(t, origin.Hold(mirrored, fetched))
	for _, step := range []struct {
		name, calls string
		paths       []string
		sparesCopy  bool
	}{
		{"create", "openat,openat2", nil, false},
		{"write", "pwrite64", nil, false},
		{"fsync", "fsync", nil, false},
		{"rename", "renameat,renameat2", nil, false},
		{"make the folder", "mkdirat", nil, false},
		{"fsync the folder", "fsync", shards, true},
		{"write the index", "pwrite64", index, false},
		{"fsync the index", "fdatasync", index, false},
	} {
		for errno, status := range map[string]int{"EIO": 500, "ENOSPC": 507} {
			t.Run(step.name+"/"+errno, func(t *testing.T) {
				dir := t.TempDir()
				folder := filepath.Join(dir, "files")
				// The store is full, so each write would evict.
				settings := []string{"MAX_TOTAL_FILES=2", "UPSTREAM_SERVERS=" + source.URL, "UPSTREAM_ALLOW_NETS=127.0.0.1"}
				server := launch.Start(t, dir, settings...)
				for _, data := range held {
					server.Put(alice, data).Is(t, 201)
				}
				server.Patch(bob, chunked, 0, 500).Is(t, 204)

				var paths []string
				for _, path := range step.paths {
					paths = append(paths, filepath.Join(folder, path))
				}
				detach := inject(t, server, step.calls, "error="+errno, paths)
				server.Put(bob, whole).Is(t, status)
				server.Patch(bob, chunked, 500, 1000).Is(t, status)
				server.Mirror(bob, mirrored, source.URL).Is(t, status)
				if len(server.Listed(t, alice)) != 2 || step.name != "create" && !serves(t, server, held[0]) || !serves(t, server, fetched) {
					t.Fatal("a refused write evicted, or reads did not go on")
				}
				// A small copy needs no sync, so it outlives some faults, and then evicts the oldest.
				_, kept := server.Listed(t, "")[testkit.Hex(fetched)]
				if met := detach(); kept != step.sparesCopy || met < 3 || !kept && met < 4 {
					t.Fatalf("the fault was met %d times, and the copy is kept: %t", met, kept)
				}
				if expectOwned(t, server, alice, held[1]); !kept {
					expectOwned(t, server, alice, held[0])
				}
				if listed := awaitAgreement(t, server, folder); len(listed) != 2 {
					t.Fatalf("the store has %v", listed)
				}

				server.Put(bob, whole).Is(t, 201)
				if server.Ranges(bob, chunked) == "" { // a failed fsync of its file drops an upload
					server.Patch(bob, chunked, 0, 500).Is(t, 204)
				}
				server.Patch(bob, chunked, 500, 1000).Is(t, 200)
				server.Kill()
				server = launch.Start(t, dir, settings...)
				expectOwned(t, server, bob, whole, chunked)
				awaitAgreement(t, server, folder)
			})
		}
	}
}

func TestChunkIsNotAcknowledgedUntilItsNoteIsDurable(t *testing.T) {
	dir, data := t.TempDir(), testkit.Bytes("noted", 300)
	server := launch.Start(t, dir)
	server.Patch(alice, data, 0, 100).Is(t, 204)
	chunks := filepath.Join(dir, "files", ".drupe", "chunks")
	for _, step := range [][2]string{{"write", ".draft"}, {"fsync", ".draft"}, {"fsync", "."}} {
		detach := inject(t, server, step[0], "error=ENOSPC", []string{filepath.Join(chunks, step[1])})
		server.Patch(alice, data, 100, 200).Is(t, 507)
		if met, got := detach(), server.Ranges(alice, data); met == 0 || got != "0-99" {
			t.Fatalf("after %d faults at %v, %q is held", met, step, got)
		}
	}
	server.Patch(alice, data, 100, 300).Is(t, 200)
}

// bbolt syncs twice, and by the second time its new state is visible although the commit fails.
func TestFaultAtTheIndexsLastSyncLosesNothingHeld(t *testing.T) {
	dir := t.TempDir()
	folder := filepath.Join(dir, "files")
	server := launch.Start(t, dir, "MAX_TOTAL_FILES=2")
	var held [][]byte
	for attempt, refused := 0, 0; refused < 5; attempt++ {
		data, detach := testkit.Bytes(fmt.Sprint(attempt), 100), func() int { return 0 }
		if attempt >= 2 {
			detach = inject(t, server, "fdatasync", "error=EIO:when=2", []string{filepath.Join(folder, ".drupe/index.db")})
		}
		got := server.Put(alice, data)
		// strace counts for each thread, and so misses two syncs that come from different ones.
		if met := detach() > 0; met != (got.Status == 500) || attempt > 100 {
			t.Fatalf("attempt %d got %v", attempt, got)
		} else if met {
			refused++
		}
		if serves(t, server, data) { // as after a crash, a blob may be stored and not acknowledged
			held = append(held[max(len(held)-1, 0):], data)
		}
		expectOwned(t, server, alice, held...)
		awaitAgreement(t, server, folder)
	}
	server.Kill()
	expectOwned(t, launch.Start(t, dir, "MAX_TOTAL_FILES=2"), alice, held...)
}

func TestLowOrFullDiskGets507AndRecovers(t *testing.T) {
	for _, reserve := range []string{"0", "2"} {
		t.Run("MIN_FREE_DISK_MB="+reserve, func(t *testing.T) {
			remote, held := testkit.Bytes("remote", 3<<20), testkit.Bytes("held", 1<<20)
			source := origin.Start(t, origin.Hold(remote))
			command := launch.Command(launch.Binary(t), t.TempDir(), "MIN_FREE_DISK_MB="+reserve, "UPSTREAM_SERVERS="+source.URL, "UPSTREAM_ALLOW_NETS=127.0.0.1")
			command.Path, command.Args = "/bin/sh", []string{"sh", "-c", `mkdir files && mount -t tmpfs -o size=16m disk files && exec "$0"`, launch.Binary(t)}
			inNamespace(t, command, 0, os.Geteuid())
			server := launch.StartCommand(t, command)
			folder := fmt.Sprintf("/proc/%d/cwd/files", server.Process.Pid)
			chunked, small := testkit.Bytes("chunked", 2<<20), []byte("small")
			server.Put(alice, held).Is(t, 201)
			server.Put(alice, small).Is(t, 201)
			server.Patch(alice, chunked, 0, 1<<20).Is(t, 204)

			filler := filepath.Join(folder, "filler")
			if err := os.WriteFile(filler, make([]byte, 16<<20), 0o600); err == nil {
				t.Fatal("the disk is not full")
			}
			if reserve != "0" {
				stat, err := os.Stat(filler)
				must(t, err)
				must(t, os.Truncate(filler, stat.Size()-1<<20))
			}
			server.Put(alice, remote).Is(t, 507)
			server.Patch(alice, chunked, 1<<20, 2<<20).Is(t, 507)
			server.Mirror(alice, remote, source.URL).Is(t, 507)
			if !serves(t, server, held) || !serves(t, server, remote) {
				t.Fatal("reads did not go on")
			}
			server.Delete(alice, small).Is(t, 204)

			must(t, os.Remove(filler))
			server.Patch(alice, chunked, 1<<20, 2<<20).Is(t, 200)
			server.Put(alice, remote).Is(t, 201)
			expectOwned(t, server, alice, held, chunked, remote)
			awaitAgreement(t, server, folder)
		})
	}
}

// keepBusy has clients read the blobs and upload them again, until stop is called. It fails the
// test on a hang or a wrong byte.
func keepBusy(t *testing.T, server *launch.Server, blobs [][]byte) (stop func()) {
	var clients sync.WaitGroup
	var asked atomic.Int64
	var stopped atomic.Bool
	for client := range 12 {
		clients.Go(func() {
			for data := blobs[client]; !stopped.Load() && !t.Failed(); asked.Add(1) {
				if client%2 == 0 {
					if got := server.Put(alice, data); got.Status == 0 {
						t.Errorf("an upload got %v", got)
					}
				} else if got := server.Get(data); got.Status == 0 || got.Status == 200 && !bytes.Equal(got.Body, data) {
					t.Errorf("a read got %v", got)
				}
			}
		})
	}
	awaitSome := func() {
		enough := asked.Load() + 200
		testkit.Eventually(t, "the clients get answers", func() bool { return asked.Load() > enough })
	}
	awaitSome()
	return func() {
		defer clients.Wait()
		defer stopped.Store(true)
		awaitSome()
	}
}

func TestDamagedIndexLosesNoOwnerAndAcknowledgesNothingFalsely(t *testing.T) {
	scribble := func(offset, length int64) func(*os.File) error {
		return func(file *os.File) error {
			_, err := io.CopyN(io.NewOffsetWriter(file, offset), rand.NewChaCha8([32]byte{}), length)
			return err
		}
	}
	for name, damage := range map[string]func(*os.File) error{
		"emptied":      func(file *os.File) error { return file.Truncate(0) },
		"cut short":    func(file *os.File) error { return file.Truncate(3 * 4096) },
		"head garbled": scribble(0, 2*4096),
		"data garbled": scribble(2*4096, 1<<20),
		"page loops": func(file *os.File) error { // every branch page becomes its own child
			contents, err := io.ReadAll(file)
			for start := 2 * 4096; err == nil && start < len(contents); start += 4096 {
				page := contents[start:]
				for i := 0; page[8] == 1 && err == nil && i < int(page[10]); i++ {
					_, err = file.WriteAt(page[:8], int64(start+16+16*i+8))
				}
			}
			return err
		},
	} {
		for _, running := range []bool{true, false} {
			t.Run(fmt.Sprintf("%s/running=%t", name, running), func(t *testing.T) {
				dir := t.TempDir()
				server := launch.Start(t, dir)
				var blobs [][]byte
				for i := range 60 { // enough for the tables to have branch pages
					blobs = append(blobs, testkit.Bytes(fmt.Sprint(i), 100))
					server.Put(alice, blobs[i]).Is(t, 201)
				}
				if !running {
					server.Kill()
				}
				stopLoad := func() {}
				if running {
					stopLoad = keepBusy(t, server, blobs)
				}
				file, err := os.OpenFile(filepath.Join(dir, "files/.drupe/index.db"), os.O_RDWR, 0)
				must(t, err)
				must(t, errors.Join(damage(file), file.Close()))
				if !running {
					server = launch.Start(t, dir)
				}
				stopLoad()
				fresh := []byte("after the damage")
				testkit.Eventually(t, "an upload is taken", func() bool {
					got := server.Put(bob, fresh)
					if got.Status != 200 && got.Status != 201 {
						got.Is(t, 503)
					}
					return got.Status != 503
				})
				server.Kill()
				server = launch.Start(t, dir)
				expectOwned(t, server, bob, fresh)
				awaitAgreement(t, server, filepath.Join(dir, "files"))
				expectOwned(t, server, alice, blobs...)
			})
		}
	}
}
