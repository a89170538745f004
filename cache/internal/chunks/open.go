package chunks

import (
	"cmp"
	"fmt"
	"maps"
	"path/filepath"
	"slices"

	"github.com/drupe-cache/drupe/cache/internal/blob"
	"github.com/drupe-cache/drupe/cache/internal/disk"
	"github.com/drupe-cache/drupe/internal/ledger"
)

// Open loads the uploads that a storage folder has, and removes what a crash left of those
// that were dropped or had no committed chunk.
func Open(root *disk.Root, store Store, options Options) (_ *Table, err error) {
	t := &Table{store: store, root: root, options: options, uploads: map[uploadKey]*upload{}, used: map[quotaGroup]blob.Usage{}}
	if t.manifests, err = ledger.Open[blob.Hash, manifest](filepath.Join(root.Name(), Dir)); err != nil {
		return nil, err
	}
	names, err := disk.ReadBlobNames(root.Root, Dir)
	if err != nil {
		return nil, err
	}
	manifests := map[blob.Hash]manifest{}
	for name := range names {
		if manifests[name], err = t.manifests.Get(name); err != nil {
			return nil, err
		}
		if format := manifests[name].Format; format > Format {
			return nil, fmt.Errorf("%s has format %d and this version of Drupe reads format %d; use a newer version", Dir, format, Format)
		}
	}
	// Oldest first, so that a newer upload of the same blob, or maxFinalized, drops the older.
	for _, name := range slices.SortedFunc(maps.Keys(manifests), func(a, b blob.Hash) int { return cmp.Compare(manifests[a].LastChunk, manifests[b].LastChunk) }) {
		if err := t.restore(name, manifests[name]); err != nil {
			return nil, err
		}
	}
	return t, nil
}

// restore adds a stored upload to the table, or removes its files if they are missing or do
// not agree with its manifest.
func (t *Table) restore(name blob.Hash, m manifest) error {
	stat, err := t.root.Lstat(partPath(name))
	if err != nil && !disk.IsNotExist(err) {
		return err
	}
	finalized := err != nil && m.FinalChunk != nil
	if !finalized && (err != nil || !m.isValid(stat.Size())) {
		t.removeFiles(name)
		return nil
	}
	if earlier := t.uploads[m.key()]; earlier != nil {
		t.drop(earlier)
	}
	u := t.add(name, m, groupsOf(blob.Owner(m.Sender), "", m.Listed))
	if u.hasFile = !finalized; finalized {
		t.markFinalized(u)
	} else {
		t.chargeAllocated(u, stat)
	}
	return nil
}
