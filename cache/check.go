package cache

import (
	"context"

	"github.com/drupe-cache/drupe/cache/internal/backup"
	"github.com/drupe-cache/drupe/cache/internal/check"
	"github.com/drupe-cache/drupe/cache/internal/trashdir"
)

// CheckOptions configures Check. Its fields are:
//
//	Path     string                  // the storage folder
//	Repair   bool                    // moves files that do not hash to their names into "damaged"
//	Progress func(done, total Usage) // may be nil; total is as it was when the check began
//	Found    func(Damage)            // may be nil
//	Missing  func(string, error)     // may be nil; an upload's path that has no file, with an error if it waits to be healed; or no path, and why that is unknown
type CheckOptions = check.Options

// Damage is a blob's file that cannot be read, or does not hash to its name. Its fields are:
//
//	Path     string // relative to the storage folder
//	MovedTo  string // where a repair moved the file, or empty
//	Mismatch bool   // the file was read, and has the wrong hash
//	Err      error  // why the file or its folder could not be read, or the file not moved
type Damage = check.Damage

// Check hashes every blob in a storage folder, and returns how much it has read.
// It holds no lock and does not change the index, so a server may be running on the folder.
func Check(ctx context.Context, options CheckOptions) (Usage, error) {
	return check.Folder(ctx, options)
}

// TrashedBlob is an upload in the trash. Its fields are Hash, Size, Type and Since, which is when it
// went there. Type and Since are zero if its record is unknown.
type TrashedBlob = trashdir.Blob

// Trash visits the uploads in the trash of the storage folder at path. With empty, it deletes each
// one first. A server may be running on the folder.
func Trash(ctx context.Context, path string, empty bool, visit func(TrashedBlob)) error {
	return trashdir.Visit(ctx, path, empty, visit)
}

// BackupOptions configures Backup. Its fields are:
//
//	From, To string                       // the storage folder and the backup
//	Progress func(done, total Usage)      // may be nil
//	Failed   func(path string, err error) // may be nil; a file that is damaged, missing or unreadable
type BackupOptions = backup.Options

// BackupResult has the Usage of the blobs that were Copied, Present already and Removed, and the
// number of files that Failed.
type BackupResult = backup.Result

// Backup makes or updates a copy of a storage folder, on which a server may be running. It refuses
// a folder that is neither empty nor an earlier backup of the same store.
func Backup(ctx context.Context, options BackupOptions) (BackupResult, error) {
	return backup.Run(ctx, options)
}
