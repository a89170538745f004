package cache

import (
	"context"

	"github.com/drupe-cache/drupe/cache/internal/check"
)

// CheckOptions configures Check. Its fields are:
//
//	Path     string                  // the storage folder
//	Repair   bool                    // moves files that do not hash to their names into "damaged"
//	Progress func(done, total Usage) // may be nil; total is as it was when the check began
//	Found    func(Damage)            // may be nil
type CheckOptions = check.Options

// Damage is a blob's file that cannot be read, or does not hash to its name. Its fields are:
//
//	Path     string // relative to the storage folder
//	MovedTo  string // where a repair moved the file, or empty
//	Mismatch bool   // the file was read, and has the wrong hash
//	Err      error  // why the file or its folder could not be read, or the file not moved
type Damage = check.Damage

// Check hashes every blob in a storage folder, and returns how much it has read.
// It takes no lock and leaves the index alone, so a server may be running on the folder.
func Check(ctx context.Context, options CheckOptions) (Usage, error) {
	return check.Folder(ctx, options)
}
