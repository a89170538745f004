package cache

import (
	"fmt"
	"math/rand/v2"
	"sync"
	"testing"

	"github.com/drupe-cache/drupe/internal/media"
)

func TestLargeBlobsHashRightHoweverTheyAreCutUp(t *testing.T) {
	r := newRig(t, Options{})
	var writers sync.WaitGroup
	for seed := range uint64(6) { // more than there are blocks for
		writers.Go(func() {
			data, random := blobData(fmt.Sprint(seed), 8<<20), rand.New(rand.NewPCG(24242, seed))
			w, err := r.Create()
			if err != nil {
				t.Error(err)
				return
			}
			defer w.Close()
			space := make([]byte, 1<<20)
			for rest := data; len(rest) > 0; {
				n := copy(space[:1+random.IntN(len(space)>>random.IntN(10))], rest)
				_, _ = w.Write(space[:n]) // a failure stays for Commit
				clear(space[:n])
				rest = rest[n:]
			}
			if _, _, err := w.Commit(hashOf(data), "", nil); err != nil {
				t.Error(err)
			}
		})
	}
	if writers.Wait(); r.hashBuffers.InUse() != 0 {
		t.Error("blocks were not given back")
	}
}

func TestWriteAllocatesNothing(t *testing.T) {
	w, err := newRig(t, Options{}).Create()
	must(t, err)
	defer w.Close()
	part := make([]byte, media.HeadSize) // AllocsPerRun does not count the first write, which fills the head
	if got := testing.AllocsPerRun(20, func() { _, err = w.Write(part) }); got != 0 || err != nil {
		t.Errorf("%v allocations for each write: %v", got, err)
	}
}
