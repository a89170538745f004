package boltfile

import "golang.org/x/sys/windows"

// makeUnreadable makes every access to the file's mapping fault. A transaction must be open, so that
// the mapping stays where it is.
func (f *File) makeUnreadable() {
	_ = windows.VirtualProtect(f.db.Info().Data, uintptr(*f.private("datasz").(*int)), windows.PAGE_NOACCESS, new(uint32))
}
