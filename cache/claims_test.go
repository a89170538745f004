package cache

import (
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/drupe-cache/drupe/cache/internal/blob"
	"github.com/drupe-cache/drupe/internal/test/testkit"
)

func TestLastClaimTakesTheFile(t *testing.T) {
	r := newRig(t, Options{})
	data := blobData("shared", 10)
	h := hashOf(data)
	r.put(data, by(alice))
	wantErr(t, r.Release(h, bob), ErrNotOwner)
	r.put(data, by(bob))
	must(t, r.Release(h, alice))
	wantErr(t, r.Release(h, alice), ErrNotOwner)
	r.restart()
	r.expect(data)
	if len(r.listed(Query{Owner: &alice})) != 0 || len(r.listed(Query{Owner: &bob})) != 1 {
		t.Error("the lists do not follow the claims")
	}
	must(t, r.Release(h, bob))
	wantErr(t, r.Release(h, bob), ErrNotFound)
	r.expect()
}

func TestAnonymousClaimCannotBeRemovedOrShortened(t *testing.T) {
	r := newRig(t, Options{})
	data := blobData("nobody's", 10)
	r.put(data, by(Owner{}))
	r.put(data, r.expiring(Owner{}, time.Minute))
	r.put(data, r.expiring(alice, time.Minute))
	wantErr(t, r.Release(hashOf(data), Owner{}), ErrNotOwner)
	must(t, r.Release(hashOf(data), alice))
	r.clock.Advance(time.Hour)
	r.cleanUp()
	r.expect(data)
	must(t, r.Remove(hashOf(data)))
	r.expect()
}

func TestFileNameFollowsTheLongestClaim(t *testing.T) {
	r := newRig(t, Options{})
	data := blobData("shared", 10)
	forgetIndex := func() { must(t, os.Remove(r.indexPath())) }
	short := r.put(data, r.expiring(alice, time.Minute))
	r.put(data, by(bob))
	if info := r.mustHold(data); !info.Ends.IsZero() {
		t.Errorf("it ends at %v, though one claim does not", info.Ends)
	}
	must(t, r.Release(hashOf(data), bob))
	r.restart(forgetIndex)
	if info := r.mustHold(data); !info.Ends.Equal(short.Expires) {
		t.Errorf("it ends at %v, want %v", info.Ends, short.Expires)
	}
	r.put(data, by(bob))
	r.restart(forgetIndex)
	r.clock.Advance(time.Hour)
	r.expect(data)
}

func TestExpiredClaimsDoNotComeBackWithTheBlob(t *testing.T) {
	r := newRig(t, Options{})
	data := blobData("again", 10)
	r.put(data, r.expiring(alice, time.Minute))
	r.clock.Advance(time.Minute)
	if _, created, err := r.tryPut(data, "", by(bob)); err != nil || !created {
		t.Fatalf("created %v, error %v", created, err)
	}
	must(t, r.Release(hashOf(data), bob))
	r.expect()
}

func TestClaimsOnOneBlobAreBounded(t *testing.T) {
	var r blob.Record
	for i := range 2 * blob.MaxClaims {
		r.PutClaim(blob.StoredClaim{Owner: Owner{1, byte(i), byte(i >> 8)}, Expiry: int64(i + 1)})
	}
	if shared, ok := r.ClaimOf(Owner{}); len(r.Claims) != blob.MaxClaims+1 || !ok || shared.Expiry != 2*blob.MaxClaims {
		t.Errorf("%d claims, of which the anonymous one is %+v", len(r.Claims), shared)
	}
}

func TestOnlyTheSoleOwnerChangesAKnownType(t *testing.T) {
	r := newRig(t, Options{})
	data := blobData("opaque", 100)
	for _, step := range []struct {
		owner          Owner
		declared, want string
	}{
		{alice, "", "application/octet-stream"},
		{alice, "video/mp2t", "video/mp2t"},
		{alice, "audio/x-custom", "audio/x-custom"},
		{alice, "", "audio/x-custom"},
		{bob, "text/html", "audio/x-custom"},
	} {
		_, _, err := r.tryPut(data, step.declared, by(step.owner))
		must(t, err)
		r.restart()
		if got := r.mustHold(data).Type; got != step.want {
			t.Fatalf("after %+v the type is %q", step, got)
		}
	}
	r.expect(data)
}

func TestListPagesSurviveDeletingAsOneGoes(t *testing.T) {
	for _, owner := range []*Owner{nil, &alice} {
		r := newRig(t, Options{})
		for _, data := range numbered(7, 10) {
			r.put(data, by(alice))
		}
		want := r.listed(Query{})
		var got []Hash
		for q, more := (Query{Owner: owner, Limit: 3}), true; more; {
			var page []Info
			var err error
			page, more, err = r.List(q)
			must(t, err)
			for _, info := range page {
				got = slices.Insert(got, 0, info.Hash)
				q.After = &info.Hash
				must(t, r.Release(info.Hash, alice))
			}
		}
		if !slices.Equal(got, want) {
			t.Errorf("paged through %.6s, want %.6s", got, want)
		}
		_, _, err := r.List(Query{Owner: owner, After: &Hash{9}, Limit: 3})
		wantErr(t, err, ErrUnknownCursor)
	}
}

func TestClaimNeedsASoundFile(t *testing.T) {
	dir, sound, rotten, lost := t.TempDir(), blobData("sound", 100), blobData("rotten", 100), blobData("lost", 100)
	testkit.WriteFile(t, dir, testkit.ShardPath(sound, "_99999999999.bin"), sound, time.Now())
	testkit.WriteFile(t, dir, testkit.ShardPath(sound, "_99999999998.aaf"), sound, time.Now())
	testkit.WriteFile(t, dir, testkit.ShardPath(rotten, ".bin"), sound, time.Now())
	r := newRig(t, Options{Path: dir})
	r.put(lost, by(bob))
	must(t, os.Remove(filepath.Join(dir, testkit.ShardPath(lost, ".bin"))))
	for _, data := range [][]byte{rotten, lost} {
		_, err := r.Claim(hashOf(data), *by(alice))
		wantErr(t, err, ErrNotFound)
	}
	must(t, os.Remove(filepath.Join(dir, testkit.ShardPath(rotten, ".bin"))))
	_, err := r.Claim(hashOf(sound), *by(alice))
	must(t, err)
	r.restart(func() { must(t, os.Remove(r.indexPath())) })
	if r.expect(sound); !r.mustHold(sound).Ends.IsZero() {
		t.Error("the file's name still has an expiry")
	}
}
