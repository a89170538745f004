package chunks

import (
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"testing"
	"time"

	"github.com/drupe-cache/drupe/cache/internal/blob"
	"github.com/drupe-cache/drupe/internal/test/testkit"
)

func TestCutChunksNeverEscapeTheCount(t *testing.T) {
	r := newRig(t, Options{})
	data := testkit.Bytes("cut", 4<<20)
	r.send(alice, data, 0, 1)
	writeUncommitted := func() *Writer {
		w, err := r.NewWriter(chunkOf(data, alice))
		must(t, err)
		_, err = w.Write(data[:3<<20])
		must(t, errors.Join(err, w.file.Sync()))
		return w
	}
	must(t, writeUncommitted().Close())
	if r.restart(); r.Usage().Bytes < 3<<20 {
		t.Errorf("after a restart it counts %+v", r.Usage())
	}

	open := writeUncommitted()
	defer open.Close()
	err := r.trySend(chunkOf(data, alice), 0, make([]byte, len(data)))
	wantErr(t, err, blob.ErrMismatch)
	_, err = open.Write(data[:1])
	wantErr(t, err, blob.ErrMismatch)
	if stat, _ := open.file.Stat(); stat.Size() != 0 {
		t.Errorf("the dropped upload still has %d bytes", stat.Size())
	}
}

func TestUnfinishedBytesAreBounded(t *testing.T) {
	r := newRig(t, Options{MaxBytes: 100})
	try := func(c Chunk, size int) error {
		return r.trySend(c, 500, make([]byte, size))
	}
	a, b := testkit.Bytes("a", 1000), testkit.Bytes("b", 1000)
	fromClient := func(sender blob.Owner) Chunk {
		c := chunkOf(a, sender)
		c.Client = "one address"
		return c
	}
	must(t, try(fromClient(alice), 50))
	must(t, try(fromClient(alice), 50)) // a repeat adds nothing
	wantErr(t, try(chunkOf(b, alice), 1), ErrUnfinished)
	wantErr(t, try(fromClient(bob), 1), ErrUnfinished)
	withQuota := chunkOf(a, bob)
	withQuota.Claim.Quota = 20
	wantErr(t, try(withQuota, 21), ErrUnfinished)
	must(t, try(chunkOf(a, bob), 50))
	r.restart()
	listed := chunkOf(a, blob.Owner{3})
	wantErr(t, try(listed, 1), blob.ErrNoSpace)
	listed.Listed = true
	must(t, try(listed, 50))
	if got := r.Usage(); got != (blob.Usage{Bytes: 150, Files: 3}) {
		t.Errorf("got %+v", got)
	}
}

func TestUnfinishedUploadsAndTheirPiecesAreBoundedInNumber(t *testing.T) {
	r := newRig(t, Options{})
	begin := func(sender blob.Owner, n int) error {
		u, err := r.acquire(chunkOf(fmt.Append(nil, n), sender))
		if err == nil {
			t.Cleanup(func() { r.release(u) })
		}
		return err
	}
	wide := chunkOf(make([]byte, 4*maxSpans), bob)
	for i := range maxSpans + 1 {
		wide.Offset = int64(2 * i)
		w, err := r.NewWriter(wide)
		must(t, err)
		if _, err = w.Write([]byte{0}); (i == maxSpans) != errors.Is(err, ErrMisfit) {
			t.Fatalf("piece %d got %v", i, err)
		}
		if i == 0 {
			_, err = w.Commit()
			must(t, err)
		}
		must(t, w.Close())
	}
	for n := 1; n < maxUnfinished; n++ {
		if n == 2*maxUnfinishedPerSender {
			wantErr(t, begin(blob.Owner{9, 1}, n), ErrUnfinished)
		}
		must(t, begin(blob.Owner{9, byte(n / maxUnfinishedPerSender)}, n))
	}
	wantErr(t, begin(alice, 0), blob.ErrNoSpace)
}

func TestNewestFinalizedUploadsAreRememberedAcrossARestart(t *testing.T) {
	r := newRig(t, Options{})
	const surplus = 10
	r.restart(func() {
		for n := range maxFinalized + surplus {
			m := newManifest(chunkOf(fmt.Append(nil, n), alice))
			m.FinalChunk, m.LastChunk = &Span{}, r.clock.Now().UnixNano()+int64(n)
			text, err := json.Marshal(m)
			must(t, err)
			testkit.WriteFile(t, r.root.Name(), Dir+"/"+m.Hash, text, time.Now())
		}
	})
	r.send(alice, []byte("one more"), 0, 8)
	for n := range maxFinalized + surplus {
		if _, known := r.uploads[uploadKey{alice, sha256.Sum256(fmt.Append(nil, n))}]; known != (n > surplus) {
			t.Fatalf("upload %d is remembered: %t", n, known)
		}
	}
}

func TestNothingIsCountedOnceAnUploadHasEnded(t *testing.T) {
	data := testkit.Bytes("ending", 100)
	for name, end := range map[string]func(*rig){
		"finalized":   func(r *rig) { r.send(alice, data, 50, 100) },
		"wrong bytes": func(r *rig) { _ = r.trySend(chunkOf(data, alice), 50, make([]byte, 50)) },
		"timed out":   func(r *rig) { r.clock.Advance(time.Hour); r.Sweep() },
		"file lost": func(r *rig) {
			must(r.t, os.Remove(r.partFiles()[0]))
			r.send(alice, data, 0, 100)
		},
	} {
		for _, restarted := range []bool{false, true} {
			r, first := newRig(t, Options{Timeout: time.Hour}), chunkOf(data, alice)
			first.Client = "one address"
			err := r.trySend(first, 0, data[:50])
			if must(t, err); restarted {
				r.restart()
			}
			if end(r); len(r.partFiles()) > 0 || len(r.used) > 0 {
				t.Errorf("%s, restarted %t: the folder has %v, and the table counts %v", name, restarted, r.partFiles(), r.used)
			}
		}
	}
}
