//go:build unix

package blossom

import (
	"context"
	"crypto/sha256"
	"fmt"
	"io"
	"net/http"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/drupe-cache/drupe/cache"
)

// openStore opens an empty store until the benchmark ends.
func openStore(b *testing.B) *cache.Store {
	store, err := cache.Open(cache.Options{Path: b.TempDir()})
	must(b, err)
	b.Cleanup(func() { must(b, store.Close()) })
	return store
}

// ownerNumber returns a distinct owner for each n.
func ownerNumber(n int) cache.Owner { return sha256.Sum256(fmt.Append(nil, n)) }

// commitAs uploads data straight to the store.
func commitAs(store *cache.Store, owner cache.Owner, data []byte) error {
	w, err := store.Create()
	if err != nil {
		return err
	}
	defer w.Close()
	if _, err = w.Write(data); err == nil {
		_, _, err = w.Commit(w.Sum(), "", &cache.Claim{Owner: owner})
	}
	return err
}

// loopByCPU runs a benchmark's loop, and reports the process's CPU time for each of the items that
// one run handles. Unlike elapsed time, that changes little on a busy machine.
func loopByCPU(b *testing.B, items int, run func()) {
	used := func() int64 {
		var usage syscall.Rusage
		must(b, syscall.Getrusage(syscall.RUSAGE_SELF, &usage))
		return usage.Utime.Nano() + usage.Stime.Nano()
	}
	b.ReportAllocs()
	before := used()
	for b.Loop() {
		run()
	}
	b.ReportMetric(float64(used()-before)/float64(b.N*items), "cpu-ns/item")
}

// BenchmarkList shows what an entry of a list costs, by the list's length and by the number of
// owners that each blob has.
func BenchmarkList(b *testing.B) {
	for _, size := range []struct{ blobs, owners int }{{1000, 1}, {10_000, 1}, {20, 100}, {20, 1000}} {
		b.Run(fmt.Sprintf("blobs=%d/owners=%d", size.blobs, size.owners), func(b *testing.B) {
			store := openStore(b)
			var uploads errgroup.Group
			uploads.SetLimit(64)
			for n := range size.blobs * size.owners {
				uploads.Go(func() error { return commitAs(store, ownerNumber(n/size.blobs), fmt.Append(nil, n%size.blobs)) })
			}
			must(b, uploads.Wait())
			listener := listen(b)
			ctx, stop := context.WithCancel(b.Context())
			var server errgroup.Group
			server.Go(func() error {
				return New(store, Options{PublicURL: parseURL(b, testURL)}).Serve(ctx, listener, time.Second)
			})
			list := fmt.Sprintf("http://%s/list/%s", listener.Addr(), hexOfKey(ownerNumber(0)))
			loopByCPU(b, size.blobs, func() {
				response, err := http.Get(list)
				must(b, err)
				defer response.Body.Close()
				if length, err := io.Copy(io.Discard, response.Body); err != nil || length < int64(size.blobs)*128 {
					b.Fatalf("%d bytes, and %v", length, err)
				}
			})
			stop()
			must(b, server.Wait())
		})
	}
}

// BenchmarkOwners shows what it costs an owner to upload a blob that many others upload too.
func BenchmarkOwners(b *testing.B) {
	for _, owners := range []int{100, 1000} {
		b.Run(fmt.Sprint(owners), func(b *testing.B) {
			store, blobs := openStore(b), 0
			loopByCPU(b, owners, func() {
				blobs++
				for n := range owners {
					must(b, commitAs(store, ownerNumber(n), fmt.Append(nil, blobs)))
				}
			})
		})
	}
}
