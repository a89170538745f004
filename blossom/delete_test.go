package blossom

import (
	"testing"

	"github.com/drupe-cache/drupe/cache"
)

func TestOwnersDropTheirClaims(t *testing.T) {
	r := start(t, setup{})
	path := "/" + hexOf(photo)
	r.delete(alice, photo).is(404)
	r.upload(alice, photo).is(201)
	r.do("DELETE", path, nil).is(401)
	r.do("DELETE", path, nil, "Authorization", r.token(alice, "upload", photo)).refused(401, "t tag")
	r.do("DELETE", path, nil, "Authorization", r.token(alice, "delete", video)).refused(401, "x tag")
	r.do("DELETE", path, nil, "Authorization", alice.Token(r.clock.Now(), "delete")).refused(401, "x tag")
	r.delete(bob, photo).refused(403, "did not upload")

	r.upload(bob, photo).is(200)
	r.delete(alice, photo).is(204).carries(nil)
	r.get(photo).is(200)
	r.delete(bob, photo).is(204)
	r.get(photo).is(404)
	r.holdsFiles(0)
}

func TestTokenForSeveralBlobsDeletesOnlyTheOneNamed(t *testing.T) {
	r := start(t, setup{})
	r.upload(alice, photo).is(201)
	r.upload(alice, video).is(201)
	r.do("DELETE", "/"+hexOf(video), nil, "Authorization", alice.Token(r.clock.Now(), "delete", hexOf(photo), hexOf(video))).is(204)
	r.get(photo).is(200)
	r.holdsFiles(1)
}

func TestOnlyAnAdminRemovesAnUnsignedUpload(t *testing.T) {
	r := start(t, setup{server: Options{Upload: Open, Admins: []cache.Owner{admin.Bytes()}}})
	r.do("PUT", "/upload", photo).is(201)
	r.upload(alice, photo).is(200)
	r.delete(alice, photo).is(204)
	r.get(photo).is(200)
	r.delete(admin, photo).is(204)
	r.delete(admin, photo).is(404)
	r.holdsFiles(0)
}

func TestOwnershipTurnedOff(t *testing.T) {
	r := start(t, setup{server: Options{ForgetUploaders: true, Admins: []cache.Owner{admin.Bytes()}}})
	r.delete(alice, photo).is(404)
	r.upload(alice, photo).is(201)
	r.do("GET", "/list/"+alice.Hex(), nil).carries([]byte("[]"))
	r.delete(alice, photo).refused(403, "only admins")
	r.delete(admin, photo).is(204)
	r.holdsFiles(0)
}

func TestAdminCanDropOnlyItsOwnClaim(t *testing.T) {
	onDiskAndInBucket(t, setup{server: Options{Admins: []cache.Owner{admin.Bytes()}}}, func(r *rig) {
		drop := func(query string) reply {
			return r.do("DELETE", "/"+hexOf(photo)+query, nil, "Authorization", r.token(admin, "delete", photo))
		}
		drop("?only=claim").is(404)
		r.upload(alice, photo).is(201)
		r.upload(admin, photo).is(200)
		drop("?only=mine").refused(400, "claim")
		drop("?only=claim").is(204)
		drop("?only=claim").refused(403, "did not upload")
		r.get(photo).is(200)
		r.upload(admin, photo).is(200)
		drop("").is(204)
		r.get(photo).is(404)
	})
}

func TestDroppingAClaimSaysWhetherOthersHoldTheBlob(t *testing.T) {
	onDiskAndInBucket(t, setup{}, func(r *rig) {
		r.upload(alice, photo).is(201)
		r.upload(admin, photo).is(200)
		first := r.do("DELETE", "/"+hexOf(photo)+"?only=claim", nil, "Authorization", r.token(admin, "delete", photo))
		last := r.do("DELETE", "/"+hexOf(photo)+"?only=claim", nil, "Authorization", r.token(alice, "delete", photo))
		if first.Header.Get("X-Still-Held") != "true" || last.Header.Get("X-Still-Held") != "" {
			r.t.Errorf("got %v, and then %v", first.Header, last.Header)
		}
	})
}
