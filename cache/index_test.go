package cache

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/drupe-cache/drupe/cache/internal/index"
	"github.com/drupe-cache/drupe/cache/internal/recordlog"
	"github.com/drupe-cache/drupe/internal/test/testkit"
)

func TestDamagedIndexIsSetAsideAndRebuilt(t *testing.T) {
	blobs := numbered(120, 12)
	page := os.Getpagesize()
	for name, damage := range map[string]func(contents []byte) []byte{
		"garbage":   func(contents []byte) []byte { return blobData("garbage", len(contents)) },
		"tiny":      func(contents []byte) []byte { return contents[:100] },
		"cut short": func(contents []byte) []byte { return contents[:3*page] },
		"pages zeroed": func(contents []byte) []byte {
			clear(contents[2*page:])
			return contents
		},
		"records altered": func(contents []byte) []byte {
			return bytes.ReplaceAll(contents, []byte("octet-stream"), []byte("octet-scream"))
		},
		"a key altered": func(contents []byte) []byte {
			h := hashOf(blobs[60])
			altered := h
			altered[31]++
			return bytes.ReplaceAll(contents, h[:], altered[:])
		},
		"one leaf overwritten": func(contents []byte) []byte {
			h := hashOf(blobs[60])
			for start := 2 * page; start < len(contents); start += page {
				if leaf := contents[start : start+page]; bytes.Contains(leaf, h[:]) && bytes.Contains(leaf, []byte("octet")) {
					copy(leaf, blobData("garbage", page))
				}
			}
			return contents
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			r := newRig(t, Options{})
			for _, data := range blobs {
				r.put(data, by(alice))
			}
			r.restart(func() {
				contents, err := os.ReadFile(r.indexPath())
				must(t, err)
				must(t, os.WriteFile(r.indexPath(), damage(contents), 0o600))
			})
			r.expect(blobs...)
			r.put(blobs[0], by(bob))
			if aside, _ := filepath.Glob(r.indexPath() + ".damaged-*"); len(aside) != 1 {
				t.Errorf("set aside %v", aside)
			}
		})
	}
}

func TestDamageMetByAWriteCostsNoBlobAndBreaksNoLimit(t *testing.T) {
	b := numbered(4, 10)
	for name, data := range map[string][]byte{"in the blob's own record": b[0], "in the record to evict": b[3]} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, Options{MaxFiles: 3})
			for _, held := range b[:3] {
				r.put(held, by(alice))
			}
			h := hashOf(b[0])
			must(t, r.index.Load().Write(func(t index.Tables) (bool, error) { return true, t.Table(index.TableBlobs).Put(h[:], []byte("rot")) }))
			if _, _, err := r.tryPut(data, "", by(bob)); err != nil {
				wantErr(t, err, ErrIndexing)
				r.expect(b[:3]...)
				r.put(data, by(bob))
			}
			r.expect(b[1], b[2], data)
			must(t, r.Release(hashOf(data), bob))
			if hashOf(data) == h {
				r.mustHold(data) // it was Alice's too
			}
		})
	}
}

func TestIndexThatCannotBeWrittenIsReplaced(t *testing.T) {
	r := newRig(t, Options{})
	held, added := blobData("held", 10), blobData("added", 10)
	r.put(held, by(alice))
	wantErr(t, r.update(func(b *batch) error {
		b.Table(index.TableMeta).Tx().OnCommit(func() { panic("page already freed") })
		b.markDirty(nil)
		return nil
	}), ErrIndexing)
	r.put(added, by(alice))
	r.expect(held, added)
}

func TestWritesAndListsWaitForTheFirstScan(t *testing.T) {
	dir := t.TempDir()
	adopted := blobData("adopted", 10)
	testkit.WriteFile(t, dir, testkit.ShardPath(adopted, ""), adopted, time.Now())
	// Each batch reads the clock, so this holds the scan at its first one.
	scanMayGoOn := make(chan struct{})
	var readings atomic.Int32
	store, err := Open(Options{Path: dir, indexWait: time.Millisecond, Now: func() time.Time {
		if readings.Add(1) > 1 {
			<-scanMayGoOn
		}
		return time.Now()
	}})
	must(t, err)
	defer func() { must(t, store.Close()) }()
	admitErr := store.Admit(1)
	_, _, listErr := store.List(Query{Limit: 1})
	close(scanMayGoOn)
	wantErr(t, admitErr, ErrIndexing)
	wantErr(t, listErr, ErrIndexing)
	testkit.Eventually(t, "the blob is listed", func() bool {
		page, _, err := store.List(Query{Limit: 1})
		return err == nil && len(page) == 1
	})
}

func TestOurOwnPanicDoesNotCostTheIndex(t *testing.T) {
	r := newRig(t, Options{})
	data := blobData("kept", 10)
	r.put(data, by(alice))
	if err := r.update(func(*batch) error { panic("a bug") }); err == nil || !strings.Contains(err.Error(), "a bug") {
		t.Fatalf("got %v", err)
	}
	must(t, r.Release(hashOf(data), alice))
	r.expect()
}

func TestNewerFormatIsRefusedUntouched(t *testing.T) {
	r := newRig(t, Options{})
	must(t, r.index.Load().Write(func(t index.Tables) (bool, error) {
		return true, t.Table(index.TableMeta).Put([]byte(index.KeyVersion), index.AppendChecksum(nil, index.AppendNumbers(nil, index.FormatVersion+1)))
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
	blocked, banned, decision := []byte("blocked\n"), Owner{3}, Decision{By: alice, At: written, Reason: "spam"}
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
		r.put(blocked, by(bob))
		_, err = r.Block(hashOf(blocked), decision, false)
		must(t, errors.Join(err, r.Ban(banned, decision)))
		must(t, r.Close())
		must(t, os.CopyFS(fmt.Sprintf("testdata/format-%d", index.FormatVersion), os.DirFS(dir)))
	}

	for version := 1; version <= index.FormatVersion; version++ {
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
		wantErr(t, r.AdmitClaim(Claim{Owner: alice, Quota: 10}, 10-int64(len(shared))), nil)
		wantErr(t, r.AdmitClaim(Claim{Owner: alice, Quota: 10}, 11-int64(len(shared))), ErrQuota)
		at(r, written.Add(time.Hour))
		if len(r.listed(Query{Owner: &alice})) != 0 || !slices.Equal(r.listed(Query{Owner: &bob}), []Hash{hashOf(shared)}) {
			t.Error("the claims changed")
		}
		r.put([]byte("new"), by(bob))
		r.expect(adopted, shared, anonymous, []byte("new"))
		if version < 2 {
			continue
		}
		blocks, _ := r.Blocks()
		bans, _ := r.Bans()
		if !slices.Equal(blocks, []Block{{hashOf(blocked), decision, true}}) || !slices.Equal(bans, []Ban{{banned, decision}}) {
			t.Errorf("the blocks are %v and the bans %v", blocks, bans)
		}
		r.unblock(blocked, true)
		must(t, r.Release(hashOf(blocked), bob))
	}
}

// The folder records-1 has a blob in each state, with the record log and the limits of a start that
// was too tight. It is written as the folders of TestEveryFormatVersionOpensWhole are.
func TestEveryRecordLogFormatRebuildsTheIndex(t *testing.T) {
	written := time.Unix(1_790_000_000, 0)
	trashed, held, cached, missing, damaged := []byte("trashed\n"), []byte("held\n"), []byte("cached\n"), []byte("missing\n"), []byte("damaged\n")
	open := func(options Options) *rig {
		clock := testkit.NewClock()
		clock.Advance(written.Sub(clock.Now()))
		options.Now, options.TrashTime = clock.Now, time.Hour
		r := &rig{t: t, clock: clock, options: options}
		r.open()
		t.Cleanup(func() { must(t, r.Close()) })
		return r
	}

	if os.Getenv("DRUPE_WRITE_FIXTURE") != "" {
		r := open(Options{Path: t.TempDir()})
		for _, data := range [][]byte{trashed, held, missing, damaged} {
			_, _, err := r.tryPut(data, "text/x-exact", by(alice))
			must(t, err)
		}
		r.put(cached, nil)
		r.startWith(func(o *Options) { o.MaxFiles = 4 })
		r.rot(damaged, time.Second)
		must(t, os.Remove(r.pathOf(missing)))
		r.mustLack(damaged)
		r.mustLack(missing)
		must(t, errors.Join(r.Close(), os.CopyFS(fmt.Sprintf("testdata/records-%d", recordlog.Format), os.DirFS(r.options.Path))))
	}

	for version := 1; version <= recordlog.Format; version++ {
		for _, indexLost := range []bool{false, true} {
			dir := t.TempDir()
			must(t, os.CopyFS(dir, os.DirFS(fmt.Sprintf("testdata/records-%d", version))))
			if indexLost {
				must(t, os.Remove(filepath.Join(dir, ".drupe", indexName)))
			}
			r := open(Options{Path: dir, MaxFiles: 4})
			if stats := r.Stats(); stats.Trash.Files != 1 || stats.Missing.Files != 1 || stats.Damaged.Files != 1 {
				t.Fatalf("the states are %+v", stats)
			}
			r.startWith(func(o *Options) { o.MaxFiles = 5 })
			r.put(missing, nil)
			r.put(damaged, nil)
			r.expect(trashed, held, missing, damaged, cached)
			equal(t, r.mustHold(trashed).Type, "text/x-exact")
			equal(t, len(r.listed(Query{Owner: &alice})), 4)
			equal(t, r.lastTotals.Load().Copies.Files, 1)
		}
	}
}
