package ledger

import (
	"encoding/binary"
	"fmt"
	"runtime"
	"slices"
	"sync"
	"testing"

	"github.com/drupe-cache/drupe/internal/test/testkit"
)

type key [32]byte

func keyOf(n int) (k key) {
	binary.BigEndian.PutUint64(k[:], uint64(n))
	return k
}

// filled returns a ledger with the keys below count, which are in memory only.
func filled(t testing.TB, count int) *Ledger[key, string] {
	l, err := Open[key, string](t.TempDir())
	testkit.Must(t, err)
	for n := range count {
		l.add(keyOf(n))
	}
	return l
}

func TestMembersAreSeenWhileOthersChange(t *testing.T) {
	l := filled(t, 0)
	testkit.Must(t, l.Put(keyOf(0), "first"))
	var writers sync.WaitGroup
	for n := 1; n <= 4; n++ {
		writers.Go(func() {
			k := keyOf(n)
			if l.Put(k, "") != nil || l.Put(k, "again") != nil || !l.Has(k) || l.Delete(k, k) != nil || l.Has(k) || !l.Has(keyOf(0)) {
				t.Errorf("key %d did not come and go alone", n)
			}
		})
	}
	writers.Wait()
	reopened, err := Open[key, string](l.dir)
	testkit.Must(t, err)
	for _, l := range []*Ledger[key, string]{l, reopened} {
		if !l.Has(keyOf(0)) || !slices.Equal(l.Keys(), []key{keyOf(0)}) {
			t.Errorf("the keys are %x", l.Keys())
		}
	}
}

func TestHasAllocatesNothing(t *testing.T) {
	l := filled(t, 100)
	if count := testing.AllocsPerRun(100, func() { l.Has(keyOf(1)); l.Has(keyOf(100)) }); count > 0 {
		t.Errorf("%v allocations", count)
	}
}

func TestAWriteDoesNotCopyTheSet(t *testing.T) {
	const count = 20_000
	l := filled(t, count)
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	testkit.Must(t, l.Put(keyOf(count), ""))
	testkit.Must(t, l.Delete(keyOf(count)))
	runtime.ReadMemStats(&after)
	if used := after.TotalAlloc - before.TotalAlloc; used > count*8 {
		t.Errorf("two writes allocated %d bytes", used)
	}
}

func BenchmarkLedger(b *testing.B) {
	for _, count := range []int{0, 1000, 100_000} {
		l := filled(b, count)
		b.Run(fmt.Sprint("Has/", count), func(b *testing.B) {
			for n := count; b.Loop(); n++ {
				l.Has(keyOf(n))
			}
		})
		b.Run(fmt.Sprint("Put/", count), func(b *testing.B) {
			for n := count; b.Loop(); n++ {
				testkit.Must(b, l.Put(keyOf(n), ""))
			}
		})
	}
}
