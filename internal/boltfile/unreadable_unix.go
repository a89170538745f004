//go:build unix

package boltfile

import "golang.org/x/sys/unix"

// makeUnreadable makes every access to the file's mapping fault. A transaction must be open, so that
// the mapping stays where it is.
func (f *File) makeUnreadable() { _ = unix.Mprotect(*f.private("dataref").(*[]byte), unix.PROT_NONE) }
