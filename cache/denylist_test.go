package cache

import (
	"errors"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/drupe-cache/drupe/internal/test/testkit"
)

func (r *rig) block(data []byte, discard bool) Block {
	r.t.Helper()
	block, err := r.Block(hashOf(data), Decision{By: bob, At: r.clock.Now(), Reason: "spam"}, discard)
	must(r.t, err)
	return block
}

func (r *rig) unblock(data []byte, wantRestored bool) {
	r.t.Helper()
	if restored, err := r.Unblock(hashOf(data)); err != nil || restored != wantRestored {
		r.t.Fatalf("restored is %v: %v", restored, err)
	}
}

func (r *rig) quarantined() []string {
	paths, _ := filepath.Glob(filepath.Join(r.options.Path, quarantineDir, "*"))
	return paths
}

func TestQuarantineKeepsTypeAndClaimsThroughALostIndex(t *testing.T) {
	r := newRig(t, Options{})
	data := []byte("reported\n")
	_, _, err := r.tryPut(data, "text/x-exact", r.expiring(alice, time.Hour))
	must(t, err)
	want := r.block(data, false)
	r.restart(func() { must(t, os.Remove(r.indexPath())) })
	_, err = r.Get(hashOf(data))
	wantErr(t, err, ErrBlocked)
	if blocks, _ := r.Blocks(); !want.Quarantined || !slices.Equal(blocks, []Block{want}) || len(r.quarantined()) != 1 {
		t.Fatalf("the blocks are %v, and the quarantine has %v", blocks, r.quarantined())
	}
	r.expect()

	r.unblock(data, true)
	r.restart()
	if info := r.mustHold(data); info.Type != "text/x-exact" || !info.Ends.Equal(r.clock.Now().Add(time.Hour)) || len(r.quarantined()) != 0 {
		t.Errorf("got %+v, and the quarantine has %v", info, r.quarantined())
	}
	must(t, r.Release(hashOf(data), alice))
}

func TestDiscardingEmptiesTheQuarantineToo(t *testing.T) {
	r := newRig(t, Options{})
	data := blobData("reported", 10)
	r.put(data, by(alice))
	r.block(data, false)
	if r.block(data, true).Quarantined || len(r.quarantined()) != 0 {
		t.Errorf("the quarantine has %v", r.quarantined())
	}
	r.unblock(data, false)
	r.expect()
}

func TestBlockAndBanCatchAWriteUnderWay(t *testing.T) {
	r := newRig(t, Options{})
	data := blobData("arriving", 10)
	for want, bar := range map[error]func(){
		ErrBlocked: func() { r.block(data, false) },
		ErrBanned:  func() { must(t, r.Ban(alice, Decision{})) },
	} {
		w, err := r.Create()
		must(t, err)
		_, err = w.Write(data)
		must(t, err)
		bar()
		_, _, err = w.Commit(hashOf(data), "", by(alice))
		wantErr(t, err, want)
		must(t, w.Close())
		r.expect()
		_, _ = r.Unblock(hashOf(data))
		_ = r.Unban(alice)
	}
}

func TestBlockIsFinishedAtTheNextStart(t *testing.T) {
	r := newRig(t, Options{})
	held, backedUp := blobData("held", 10), blobData("backed up", 10)
	r.put(held, by(alice))
	r.put(backedUp, by(alice))
	r.block(backedUp, false)
	r.restart(func() {
		// An empty note is what a crash could at worst leave, and how an operator imports a list.
		must(t, os.WriteFile(filepath.Join(r.StatePath("blocks"), hashOf(held).String()), nil, 0o600))
		testkit.WriteFile(t, r.options.Path, testkit.ShardPath(backedUp, ".bin"), backedUp[:5], time.Now())
	})
	r.expect()
	for _, data := range [][]byte{held, backedUp} {
		r.mustLack(data)
		r.unblock(data, true)
		must(t, r.Release(hashOf(data), alice))
	}
	if r.expect(); len(r.quarantined()) != 0 {
		t.Errorf("the quarantine has %v", r.quarantined())
	}
}

func TestAlteredQuarantinedFileIsLeftAndEvictsNothing(t *testing.T) {
	r := newRig(t, Options{MaxFiles: 1})
	data, other := blobData("reported", 10), blobData("other", 10)
	r.put(data, by(alice))
	r.block(data, false)
	r.put(other, by(bob))
	must(t, os.WriteFile(r.quarantined()[0], blobData("edited", 10), 0o644))
	r.unblock(data, false)
	if r.expect(other); len(r.quarantined()) != 1 {
		t.Errorf("the quarantine has %v", r.quarantined())
	}
}

func TestBlobTooLargeToRestoreStaysBlocked(t *testing.T) {
	r := newRig(t, Options{})
	data := blobData("reported", 100)
	r.put(data, by(alice))
	r.block(data, false)
	r.options.MaxBytes = 99
	r.restart()
	_, err := r.Unblock(hashOf(data))
	if wantErr(t, err, ErrTooLarge); !r.Blocked(hashOf(data)) || len(r.quarantined()) != 1 {
		t.Error("the blob was lost or let through")
	}
}

func TestBanOutlivesTheIndexAndLeavesClaims(t *testing.T) {
	r := newRig(t, Options{})
	data := blobData("held", 10)
	r.put(data, by(alice))
	must(t, r.Ban(alice, Decision{}))
	_, err := r.Claim(hashOf(data), *by(alice))
	wantErr(t, err, ErrBanned)
	must(t, r.Release(hashOf(data), alice))
	r.restart(func() { must(t, os.Remove(r.indexPath())) })
	wantErr(t, r.AdmitClaim(*by(alice), 1), ErrBanned)
	must(t, r.Unban(alice))
	wantErr(t, r.Unban(alice), ErrNotBarred)
	r.put(data, by(alice))
}

func TestParallelWritesStopAtTheQuotaAndEvictNoMore(t *testing.T) {
	r := newRig(t, Options{MaxBytes: 1000})
	blobs := numbered(47, 100)
	for _, data := range blobs[:7] {
		r.put(data, by(bob))
	}
	var stored atomic.Int32
	var writers sync.WaitGroup
	for _, data := range blobs[7:] {
		writers.Go(func() {
			if _, _, err := r.tryPut(data, "", &Claim{Owner: alice, Quota: 399}); err == nil {
				stored.Add(1)
			} else if !errors.Is(err, ErrQuota) {
				t.Error(err)
			}
		})
	}
	writers.Wait()
	if r.expectConsistent(); stored.Load() != 3 || len(r.listed(Query{Owner: &bob})) != 7 {
		t.Errorf("%d were stored", stored.Load())
	}
}

func TestBlockTakesDownAWriteThatWasAlreadyAdmitted(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var armed atomic.Bool
		admitted, proceed := make(chan struct{}), make(chan struct{})
		r := newRig(t, Options{fsync: func(file *os.File) error {
			if stat, _ := file.Stat(); stat.IsDir() && armed.Swap(false) {
				close(admitted)
				<-proceed
			}
			return nil
		}})
		data := blobData("arriving", 10)
		armed.Store(true)
		var both sync.WaitGroup
		both.Go(func() { r.put(data, by(alice)) })
		<-admitted
		both.Go(func() { r.block(data, true) })
		synctest.Wait() // for the block to get as far as it can
		if !r.Blocked(hashOf(data)) {
			t.Error("the hash is not blocked while the write is under way")
		}
		close(proceed)
		both.Wait()
		r.expect()
	})
}

func TestQuarantinedFileOutlivesItsNote(t *testing.T) {
	r := newRig(t, Options{})
	data := blobData("reported", 10)
	r.put(data, r.expiring(alice, time.Hour))
	r.block(data, false)
	must(t, os.Truncate(filepath.Join(r.StatePath("blocks"), hashOf(data).String()), 0))
	if r.unblock(data, true); !r.mustHold(data).Ends.Equal(r.clock.Now().Add(time.Hour)) {
		t.Error("the expiry is lost")
	}
}

func TestBlockWhoseBlobCannotBeMovedHoldsAndCanBeLifted(t *testing.T) {
	r := newRig(t, Options{})
	data := blobData("reported", 10)
	r.put(data, by(alice))
	testkit.WriteFile(t, r.options.Path, quarantineDir, nil, time.Now())
	if _, err := r.Block(hashOf(data), Decision{}, false); err == nil {
		t.Error("the failure is not reported")
	}
	r.mustLack(data)
	r.unblock(data, true)
	must(t, r.Release(hashOf(data), alice))
}

func TestTinyBlobsCannotFlushTheStore(t *testing.T) {
	r := newRig(t, Options{MaxFiles: 10})
	blobs, claim := numbered(11, 10), &Claim{Owner: alice, Quota: 1 << 20}
	for _, data := range blobs[:5] {
		r.put(data, by(bob))
	}
	for _, data := range blobs[5:10] {
		r.put(data, claim)
	}
	_, _, err := r.tryPut(blobs[10], "", claim)
	wantErr(t, err, ErrQuota)
	r.expect(blobs[:10]...)
}
