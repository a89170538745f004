package cache

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	bolt "go.etcd.io/bbolt"

	"github.com/drupe-cache/drupe/internal/testkit"
)

func TestDamagedIndexIsSetAsideAndRebuilt(t *testing.T) {
	blobs := numbered(120, 12)
	page := os.Getpagesize()
	for name, damage := range map[string]func(index []byte) []byte{
		"garbage":   func(index []byte) []byte { return blob("garbage", len(index)) },
		"tiny":      func(index []byte) []byte { return index[:100] },
		"cut short": func(index []byte) []byte { return index[:3*page] },
		"pages zeroed": func(index []byte) []byte {
			clear(index[2*page:])
			return index
		},
		"records altered": func(index []byte) []byte {
			return bytes.ReplaceAll(index, []byte("octet-stream"), []byte("octet-scream"))
		},
		"one leaf overwritten": func(index []byte) []byte {
			h := hashOf(blobs[60])
			for start := 2 * page; start < len(index); start += page {
				if leaf := index[start : start+page]; bytes.Contains(leaf, h[:]) && bytes.Contains(leaf, []byte("octet")) {
					copy(leaf, blob("garbage", page))
				}
			}
			return index
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			r := newRig(t, Options{})
			for _, data := range blobs {
				r.put(data, by(alice))
			}
			r.restart(func() {
				index, err := os.ReadFile(r.indexPath())
				must(t, err)
				must(t, os.WriteFile(r.indexPath(), damage(index), 0o600))
			})
			r.expect(blobs...)
			if aside, _ := filepath.Glob(r.indexPath() + ".damaged-*"); len(aside) != 1 {
				t.Errorf("set aside %v", aside)
			}
		})
	}
}

func TestOurOwnPanicDoesNotCostTheIndex(t *testing.T) {
	r := newRig(t, Options{})
	data := blob("kept", 10)
	r.put(data, by(alice))
	if err := r.update(func(*batch) error { panic("a bug") }); err == nil || !strings.Contains(err.Error(), "a bug") {
		t.Fatalf("got %v", err)
	}
	must(t, r.Release(hashOf(data), alice))
	r.expect()
}

func TestNewerFormatIsRefusedUntouched(t *testing.T) {
	r := newRig(t, Options{})
	must(t, r.index.Load().db.Update(func(tx *bolt.Tx) error {
		return tables{tx}.bucket(bucketMeta).Put([]byte(keyVersion), seal(appendNumbers(nil, formatVersion+1)))
	}))
	must(t, r.Close())
	for range 2 {
		if _, err := Open(r.options); err == nil || !strings.Contains(err.Error(), "use a newer version") {
			t.Fatalf("got %v", err)
		}
	}
}

// Each format version leaves a folder in testdata, which is never written again.
// With DRUPE_WRITE_FIXTURE=1 this test first writes the one for the current version.
func TestEveryFormatVersionOpensWhole(t *testing.T) {
	written := time.Unix(1_790_000_000, 0)
	shared, anonymous, cached, adopted := []byte("shared\n"), []byte("anonymous\n"), []byte("cached\n"), []byte("adopted\n")
	at := func(r *rig, now time.Time) { r.clock.Advance(now.Sub(r.clock.Now())) }

	if os.Getenv("DRUPE_WRITE_FIXTURE") != "" {
		dir := t.TempDir()
		testkit.WriteFile(t, dir, testkit.ShardPath(adopted, ".asm"), adopted, written.Add(-time.Hour))
		r := newRig(t, Options{Path: dir})
		at(r, written)
		r.mustHold(adopted)
		_, _, err := r.tryPut(shared, "text/x-exact", r.expiring(alice, time.Hour))
		must(t, err)
		r.put(shared, by(bob))
		r.put(anonymous, r.expiring(Owner{}, 2*time.Hour))
		r.put(cached, nil)
		must(t, r.Close())
		must(t, os.CopyFS(fmt.Sprintf("testdata/format-%d", formatVersion), os.DirFS(dir)))
	}

	for version := 1; version <= formatVersion; version++ {
		dir := t.TempDir()
		must(t, os.CopyFS(dir, os.DirFS(fmt.Sprintf("testdata/format-%d", version))))
		clock := testkit.NewClock()
		r := &rig{t: t, clock: clock, options: Options{Path: dir, Now: clock.Now, MaxFiles: 4, ProtectUploads: true}}
		at(r, written.Add(time.Minute))
		r.open()
		t.Cleanup(func() { must(t, r.Close()) })

		r.expect(adopted, shared, anonymous, cached)
		if got := r.mustHold(shared).Type; got != "text/x-exact" {
			t.Errorf("the exact type became %q", got)
		}
		if got := r.mustHold(anonymous).Ends; !got.Equal(written.Add(2 * time.Hour)) {
			t.Errorf("the expiry became %v", got)
		}
		at(r, written.Add(time.Hour))
		if len(r.listed(Query{Owner: &alice})) != 0 || !slices.Equal(r.listed(Query{Owner: &bob}), []Hash{hashOf(shared)}) {
			t.Error("the claims changed")
		}
		r.put([]byte("new"), by(bob))
		r.expect(adopted, shared, anonymous, []byte("new"))
	}
}
