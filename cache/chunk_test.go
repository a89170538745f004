package cache

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/drupe-cache/drupe/cache/internal/chunks"
	"github.com/drupe-cache/drupe/internal/test/testkit"
)

func chunkOf(data []byte, sender Owner) Chunk {
	return Chunk{Sender: sender, Hash: hashOf(data), Size: int64(len(data)), Claim: Claim{Owner: sender}}
}

func (r *rig) trySend(c Chunk, offset int, part []byte) (Receipt, error) {
	c.Offset = int64(offset)
	w, err := r.OpenChunk(c)
	if err != nil {
		return Receipt{}, err
	}
	defer w.Close()
	if _, err := w.Write(part); err != nil {
		return Receipt{}, err
	}
	return w.Commit()
}

func (r *rig) send(sender Owner, data []byte, start, end int) Receipt {
	r.t.Helper()
	receipt, err := r.trySend(chunkOf(data, sender), start, data[start:end])
	must(r.t, err)
	return receipt
}

func (r *rig) expectHeld(sender Owner, data []byte, want ...Span) {
	r.t.Helper()
	if got := r.Held(sender, hashOf(data)); !slices.Equal(got, want) {
		r.t.Fatalf("%v is held, want %v", got, want)
	}
}

func (r *rig) partFiles() []string {
	names, err := filepath.Glob(filepath.Join(r.options.Path, chunks.Dir, "*"+chunks.Extension))
	must(r.t, err)
	return names
}

func (r *rig) expectNothingUnfinished() {
	r.t.Helper()
	if left := r.partFiles(); len(left) > 0 || !r.chunks.IsIdle() {
		r.t.Fatalf("the folder has %v, and the table counts %v", left, r.chunks.Usage())
	}
}

func TestRandomChunksMakeTheBlobAcrossRestarts(t *testing.T) {
	random := rand.New(rand.NewPCG(24242, 0))
	r := newRig(t, Options{fsync: func(*os.File) error { return nil }})
	for attempt := range 20 {
		data := blobData(fmt.Sprint(attempt), 1+random.IntN(300))
		held := make([]bool, len(data))
		for slices.Contains(held, false) {
			start := max(random.IntN(len(data)+30)-30, 0)
			end := min(start+random.IntN(90), len(data))
			receipt := r.send(alice, data, start, end)
			copy(held[start:end], slices.Repeat([]bool{true}, end-start))
			if random.IntN(20) == 0 {
				r.restart()
			}
			got := make([]bool, len(data))
			for _, s := range r.Held(alice, hashOf(data)) {
				copy(got[s.Start:], slices.Repeat([]bool{true}, int(s.End-s.Start)))
			}
			if whole := !slices.Contains(held, false); whole != (receipt.Blob != nil) || !whole && !slices.Equal(got, held) {
				t.Fatalf("after %d-%d of %d the receipt is %+v", start, end, len(data), receipt)
			}
		}
		r.mustHold(data)
		r.expectNothingUnfinished()
	}
	r.expectConsistent()
}

func TestParallelRepeatsClaimOnce(t *testing.T) {
	r := newRig(t, Options{})
	for attempt := range 10 {
		data := blobData(fmt.Sprint(attempt), 4000)
		var claims atomic.Int32
		var senders sync.WaitGroup
		for i := range 12 {
			senders.Go(func() {
				start := i % 4 * 1000
				receipt, err := r.trySend(chunkOf(data, alice), start, data[start:min(start+1500, len(data))])
				if err != nil {
					t.Error(err)
				} else if receipt.Claimed {
					claims.Add(1)
				}
			})
		}
		senders.Wait()
		if r.mustHold(data); claims.Load() != 1 {
			t.Errorf("%d chunks made the claim", claims.Load())
		}
		r.expectNothingUnfinished()
	}
}

func TestWrongBytesSpoilOnlyTheirSendersUpload(t *testing.T) {
	r := newRig(t, Options{})
	data, junk := blobData("right", 100), blobData("wrong", 100)
	r.send(alice, data, 0, 50)
	_, err := r.trySend(chunkOf(data, bob), 0, junk)
	wantErr(t, err, ErrMismatch)
	r.expectHeld(bob, data)
	r.expect()

	// Neither a repeat nor a chunk that is cut changes what is held.
	_, err = r.trySend(chunkOf(data, alice), 0, junk[:50])
	must(t, err)
	c := chunkOf(data, alice)
	c.Offset = 40
	cut, err := r.OpenChunk(c)
	must(t, err)
	_, err = cut.Write(junk[:30])
	must(t, err)
	r.expectHeld(alice, data, Span{Start: 0, End: 50})
	r.send(alice, data, 50, 100)
	_, err = cut.Write(junk[:30])
	must(t, errors.Join(err, cut.Close()))
	r.expect(data)
	r.expectNothingUnfinished()
}

func TestChunksThatDoNotFitLoseNothing(t *testing.T) {
	r := newRig(t, Options{MaxBytes: 100})
	data := blobData("fit", 100)
	r.send(alice, data, 0, 10)
	other := chunkOf(data, alice)
	other.Size = 99
	_, err := r.trySend(other, 10, data[10:20])
	wantErr(t, err, ErrChunkMisfit)
	_, err = r.trySend(chunkOf(data, alice), 95, data[:10])
	wantErr(t, err, ErrChunkMisfit)
	_, err = r.trySend(chunkOf(blobData("wide", 101), alice), 0, data[:1])
	wantErr(t, err, ErrTooLarge)
	r.expectHeld(alice, data, Span{Start: 0, End: 10})
}

func TestUploadIsKeptUntilItsLastChunkIsOld(t *testing.T) {
	r := newRig(t, Options{ChunkTimeout: 30 * time.Minute, CleanupInterval: time.Millisecond})
	data := blobData("slow", 100)
	for i := range 3 {
		r.send(alice, data, i*10, i*10+10)
		r.clock.Advance(29 * time.Minute)
		r.restart()
	}
	arriving, err := r.OpenChunk(chunkOf(data, alice))
	must(t, err)
	r.clock.Advance(time.Hour)
	r.chunks.Sweep()
	r.expectHeld(alice, data, Span{Start: 0, End: 30})
	must(t, arriving.Close())
	r.expectHeld(alice, data)
	testkit.Eventually(t, "the file has gone", func() bool { return len(r.partFiles()) == 0 })
}

func TestDamagedChunkFilesNeverBecomeABlob(t *testing.T) {
	data := blobData("damaged", 100)
	for name, damage := range map[string]func(path string) error{
		"removed":   os.Remove,
		"truncated": func(path string) error { return os.Truncate(path, 20) },
		"changed": func(path string) error {
			return errors.Join(os.WriteFile(path, bytes.Repeat([]byte{1}, 50), 0o644), os.Chtimes(path, time.Time{}, time.Now().Add(time.Second)))
		},
		"note": func(path string) error {
			return os.WriteFile(path[:len(path)-len(chunks.Extension)], []byte("{"), 0o600)
		},
	} {
		for _, stopped := range []bool{true, false} {
			if !stopped && name == "note" {
				continue
			}
			r := newRig(t, Options{})
			r.send(alice, data, 0, 50)
			if must(t, damage(r.partFiles()[0])); stopped {
				r.restart()
			}
			if receipt, _ := r.trySend(chunkOf(data, alice), 50, data[50:]); receipt.Blob != nil {
				t.Fatalf("%s, stopped %t: it became a blob", name, stopped)
			}
			r.send(alice, data, 0, 100)
			r.expect(data)
			r.expectNothingUnfinished()
		}
	}
}

func TestEveryChunkFormatResumes(t *testing.T) {
	data, finalized := []byte("an upload in three chunks\n"), []byte("a kill came before its claim\n")
	written := time.Unix(1_790_000_000, 0)
	if os.Getenv("DRUPE_WRITE_FIXTURE") != "" {
		r := newRig(t, Options{})
		r.clock.Advance(written.Sub(r.clock.Now()))
		r.send(alice, data, 0, 5)
		r.send(alice, data, 10, 15)
		r.send(alice, finalized, 0, len(finalized))
		must(t, os.CopyFS(fmt.Sprintf("testdata/chunks-%d", chunks.Format), os.DirFS(r.StatePath("chunks"))))
	}
	for version := 1; version <= chunks.Format; version++ {
		dir := t.TempDir()
		must(t, os.CopyFS(filepath.Join(dir, chunks.Dir), os.DirFS(fmt.Sprintf("testdata/chunks-%d", version))))
		testkit.WriteFile(t, dir, testkit.ShardPath(finalized, ".txt"), finalized, written)
		clock := testkit.NewClock()
		clock.Advance(written.Sub(clock.Now()))
		r := &rig{t: t, clock: clock, options: Options{Path: dir, Now: clock.Now}}
		r.open()
		t.Cleanup(func() { must(t, r.Close()) })
		if !r.send(alice, finalized, 5, 10).Claimed {
			t.Error("the retry made no claim")
		}
		r.expectHeld(alice, data, Span{Start: 0, End: 5}, Span{Start: 10, End: 15})
		r.send(alice, data, 5, 10)
		r.send(alice, data, 15, len(data))
		r.expect(finalized, data)
	}
}
