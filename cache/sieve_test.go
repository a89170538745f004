package cache

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"sync"
	"testing"

	"github.com/drupe-cache/drupe/cache/internal/sieve"
	"github.com/drupe-cache/drupe/internal/test/testkit"
)

// request reads a blob as a client of a cache does, and reports whether that was a hit.
func (r *rig) request(data []byte) bool {
	loan, err := r.Borrow(hashOf(data))
	if errors.Is(err, ErrNotFound) {
		r.put(data, nil)
		return false
	}
	must(r.t, err)
	loan.Visit()
	loan.Return()
	return true
}

// plainSieve is the paper's algorithm on a slice, oldest first.
type plainSieve struct {
	queue      []int
	visited    map[int]bool
	room, hand int
}

func (p *plainSieve) request(key int) bool {
	if slices.Contains(p.queue, key) {
		p.visited[key] = true
		return true
	}
	if len(p.queue) == p.room {
		for ; p.visited[p.queue[p.hand]]; p.hand = (p.hand + 1) % p.room {
			delete(p.visited, p.queue[p.hand])
		}
		p.queue = slices.Delete(p.queue, p.hand, p.hand+1)
		p.hand %= len(p.queue)
	}
	p.queue = append(p.queue, key)
	return false
}

func TestSieveAgreesWithThePaperAcrossRestarts(t *testing.T) {
	blobs := numbered(40, 10)
	r, plain := newRig(t, Options{Sieve: true, MaxFiles: 6}), plainSieve{room: 6, visited: map[int]bool{}}
	for i, key := range testkit.Zipf(24242, len(blobs), 0.9, 600) {
		if got, want := r.request(blobs[key]), plain.request(key); got != want {
			t.Fatalf("request %d was a hit: %t", i, got)
		}
		if i%50 == 49 {
			r.restart()
		}
	}
	var held [][]byte
	for _, key := range plain.queue {
		held = append(held, blobs[key])
	}
	r.expect(held...)
}

func TestFIFOTakesNoNoticeOfReads(t *testing.T) {
	r, b := newRig(t, Options{MaxFiles: 2}), numbered(3, 10)
	for _, key := range []int{0, 1, 0, 0, 2} {
		r.request(b[key])
	}
	r.expect(b[1], b[2])
}

func TestSieveGivesAnUploadARoundAndKeepsProtection(t *testing.T) {
	b := numbered(8, 10)
	r := newRig(t, Options{Sieve: true, MaxFiles: 3})
	r.put(b[0], by(alice))
	for _, data := range b[1:5] {
		r.request(data)
	}
	r.expect(b[0], b[3], b[4])

	r = newRig(t, Options{Sieve: true, MaxFiles: 3, ProtectUploads: true})
	r.put(b[0], by(alice))
	r.put(b[1], by(alice))
	for _, data := range b[2:6] {
		r.request(data)
		r.request(data)
	}
	r.expect(b[0], b[1], b[5])
	r.put(b[6], by(alice))
	r.put(b[7], by(alice))
	r.expect(b[1], b[6], b[7])
}

func TestSieveNeverEvictsABlobToMakeRoomForItself(t *testing.T) {
	r, small := newRig(t, Options{Sieve: true, MaxBytes: 100}), numbered(10, 10)
	for _, data := range small {
		r.request(data)
	}
	stop := make(chan struct{})
	var visitor sync.WaitGroup
	visitor.Go(func() {
		for i := 0; ; i++ {
			select {
			case <-stop:
				return
			default:
				r.sieve.Visit(hashOf(small[i%len(small)]))
			}
		}
	})
	whole := blobData("as large as the store", 100)
	r.put(whole, nil)
	close(stop)
	visitor.Wait()
	r.expect(whole)
}

func TestSieveKeepsWritesThatComeTogetherAndForgetsWhatHasGone(t *testing.T) {
	r, blobs := newRig(t, Options{Sieve: true, MaxFiles: 8}), numbered(16, 10)
	for _, data := range blobs[:8] {
		r.put(data, by(alice))
	}
	for _, data := range blobs[8:] { // as if none were answered until all are stored
		r.sieve.CountWrite(hashOf(data), +1)
	}
	var writers sync.WaitGroup
	for _, data := range blobs[8:] {
		writers.Go(func() {
			if _, _, err := r.tryPut(data, "", nil); err != nil {
				t.Error(err)
			}
		})
	}
	writers.Wait()
	for _, data := range blobs[8:] {
		if !r.request(data) {
			t.Fatal("one write evicted another")
		}
		if must(t, r.Remove(hashOf(data))); r.sieve.Clear(hashOf(data)) {
			t.Error("a mark outlived its blob")
		}
	}
}

// The fixture is the sieve of a store of three, of which the oldest was read.
func TestEverySieveFormatIsRead(t *testing.T) {
	b := numbered(4, 10)
	fixture := fmt.Sprint("testdata/sieve-", sieve.Format)
	if os.Getenv("DRUPE_WRITE_FIXTURE") != "" {
		v := sieve.New(nil)
		v.Visit(hashOf(b[0]))
		must(t, os.WriteFile(fixture, v.Encode(), 0o644))
	}
	sound, err := os.ReadFile("testdata/sieve-1")
	must(t, err)
	for saved, want := range map[string][][]byte{string(sound): {b[0], b[2], b[3]}, string(sound[1:]): b[1:], "": b[1:]} {
		r := newRig(t, Options{Sieve: true, MaxFiles: 3})
		for _, data := range b[:3] {
			r.request(data)
		}
		r.restart(func() { must(t, os.WriteFile(r.StatePath("sieve"), []byte(saved), 0o600)) })
		r.request(b[3])
		r.expect(want...)
	}
}
