package cache

import (
	"errors"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/drupe-cache/drupe/cache/internal/index"
	"github.com/drupe-cache/drupe/internal/test/testkit"
)

// pathOf returns the path of a blob's file.
func (r *rig) pathOf(data []byte) string {
	record, err := r.findAny(hashOf(data))
	must(r.t, err)
	return filepath.Join(r.options.Path, record.Path())
}

// overwrite gives a file other bytes, and an mtime that is later than it was by shift.
func overwrite(t testingT, path string, data []byte, shift time.Duration) {
	stat, err := os.Stat(path)
	must(t, err)
	modified := stat.ModTime().Add(shift)
	must(t, errors.Join(os.WriteFile(path, data, 0o644), os.Chtimes(path, modified, modified)))
}

// rot changes one byte of a blob's file, and moves its mtime by shift.
func (r *rig) rot(data []byte, shift time.Duration) {
	wrong := slices.Clone(data)
	wrong[len(wrong)/2]++
	overwrite(r.t, r.pathOf(data), wrong, shift)
}

func (r *rig) damaged() (all []DamagedBlob) {
	must(r.t, r.EachDamaged(func(d DamagedBlob) bool { all = append(all, d); return true }))
	return all
}

func TestDamagedUploadKeepsItsClaimsAndIsNotServedUntilItIsHealed(t *testing.T) {
	data := []byte("someone's post\n")
	for name, heal := range map[string]func(r *rig){
		"by a fetch":   func(r *rig) { r.put(data, nil) },
		"by an upload": func(r *rig) { r.put(data, by(bob)) },
		"by the operator": func(r *rig) {
			awaitFileClockTick(t)
			overwrite(t, r.pathOf(data), data, 0)
		},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, Options{})
			_, _, err := r.tryPut(data, "text/x-exact", by(alice))
			must(t, err)
			r.rot(data, time.Millisecond)
			r.mustLack(data)
			<-r.DamageFound()
			equal(t, r.Stats().DamageFound, 1)

			r.restart(func() { must(t, os.Remove(r.indexPath())) })
			r.mustLack(data)
			if all := r.damaged(); len(all) != 1 || all[0].Size != int64(len(data)) || !slices.Equal(all[0].Owners, []Owner{alice}) {
				t.Fatalf("the damaged blobs are %+v", all)
			}
			equal(t, r.Stats().Checked, Usage{}) // it is known to be damaged, so reads cost no hashing

			heal(r)
			equal(t, r.mustHold(data).Type, "text/x-exact")
			if stats := r.Stats(); stats.Healed != 1 || stats.Damaged != (Usage{}) || len(r.listed(Query{Owner: &alice})) != 1 {
				t.Fatalf("after the healing: %+v", stats)
			}
			r.expect(data)
		})
	}
}

func TestFileThatWasOnlyTouchedIsHashedOnce(t *testing.T) {
	r, data := newRig(t, Options{}), blobData("touched", 100)
	stored := r.put(data, by(alice)).Stored
	r.mustHold(data)
	equal(t, r.Stats().Checked, Usage{})
	r.restart(func() {
		overwrite(t, filepath.Join(r.options.Path, testkit.ShardPath(data, ".bin")), data, time.Minute)
	})
	equal(t, r.mustHold(data).Stored, stored)
	equal(t, r.Stats().Checked, Usage{Bytes: 100, Files: 1})
}

func TestClaimOnAHeldBlobFindsSilentDamage(t *testing.T) {
	r, upload, cached := newRig(t, Options{}), blobData("upload", 100), blobData("cached", 100)
	r.put(upload, by(alice))
	r.put(cached, nil)
	for _, data := range [][]byte{upload, cached} {
		r.rot(data, 0)
		_, err := r.Claim(hashOf(data), *by(bob))
		wantErr(t, err, ErrNotFound)
		r.mustLack(data)
	}
	equal(t, r.expectConsistent(), Usage{Bytes: 100, Files: 1}) // the copy is simply removed
	must(t, r.Release(hashOf(upload), alice))
	r.expect()
}

func TestUploadThatARepairSetAsideWaitsToBeHealed(t *testing.T) {
	r, data := newRig(t, Options{}), blobData("repaired", 100)
	r.put(data, by(alice))
	r.rot(data, 0)
	_, err := Check(t.Context(), CheckOptions{Path: r.options.Path, Repair: true})
	must(t, err)
	r.mustLack(data)
	equal(t, len(r.damaged()), 1)
	r.put(data, nil)
	r.mustHold(data)
	must(t, r.Release(hashOf(data), alice))
}

func TestBlockOnADamagedUploadCostsItNoClaim(t *testing.T) {
	r, data := newRig(t, Options{}), blobData("blocked", 100)
	r.put(data, by(alice))
	r.rot(data, time.Second)
	r.mustLack(data)
	_, err := r.Block(hashOf(data), Decision{}, false)
	must(t, err)
	r.unblock(data, false)
	r.put(data, nil)
	must(t, r.Release(hashOf(data), alice))
}

func TestRejectedFilesThatAreGoneAreForgotten(t *testing.T) {
	dir, b := t.TempDir(), numbered(2, 10)
	for _, data := range b {
		testkit.WriteFile(t, dir, testkit.ShardPath(data, ""), []byte("junk"), time.Now())
	}
	r := newRig(t, Options{Path: dir})
	r.restart(func() { must(t, os.Remove(filepath.Join(dir, testkit.ShardPath(b[0], "")))) })
	var rejected []string
	must(t, r.view(func(t index.Tables) error {
		return t.EachRejected(func(path string) error { rejected = append(rejected, path); return nil })
	}))
	if !slices.Equal(rejected, []string{testkit.ShardPath(b[1], "")}) {
		t.Errorf("the rejected files are %v", rejected)
	}
}
