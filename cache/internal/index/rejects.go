package index

import (
	"errors"
	"io/fs"
)

// rejectKey returns the key under which a file is rejected. It includes the size and mtime,
// so that a file which has been repaired is hashed again.
func rejectKey(path string, file fs.FileInfo) tableKey {
	return tableKey{tableRejects, string(AppendNumbers(AppendBytes(nil, path), file.Size(), file.ModTime().UnixNano()))}
}

// Reject records that a file does not hash to its name, so that scans do not adopt it again.
func (t Tables) Reject(path string, file fs.FileInfo) error { return t.insert(rejectKey(path, file)) }

// IsRejected reports whether a file was rejected and has not changed since.
func (t Tables) IsRejected(path string, file fs.FileInfo) bool { return t.has(rejectKey(path, file)) }

// EachRejected visits the path of every file that was rejected, whether or not it has
// changed since. It stops at the first error from visit.
func (t Tables) EachRejected(visit func(path string) error) error {
	return t.Table(tableRejects).ForEach(func(key, _ []byte) error {
		return visit(string((&Decoder{rest: key}).Bytes()))
	})
}

// PruneRejected forgets the rejected files that have changed or are gone, and reports whether there
// were any. lstat describes the file at a path.
func (t Tables) PruneRejected(lstat func(path string) (fs.FileInfo, error)) (pruned bool, err error) {
	var obsolete []string
	err = t.Table(tableRejects).ForEach(func(key, _ []byte) error {
		path := string((&Decoder{rest: key}).Bytes())
		if file, err := lstat(path); err != nil || rejectKey(path, file).key != string(key) {
			obsolete = append(obsolete, string(key))
		}
		return nil
	})
	for _, key := range obsolete {
		err = errors.Join(err, t.Table(tableRejects).Delete([]byte(key)))
	}
	return len(obsolete) > 0, err
}
