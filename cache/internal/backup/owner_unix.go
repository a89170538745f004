//go:build unix

package backup

import (
	"os"
	"syscall"
)

// giveAway gives a file to the source's owner, if this process is root. A failure is ignored, since
// some file systems keep no owners.
func (t *target) giveAway(name string) {
	if owner, ok := t.owner.Sys().(*syscall.Stat_t); ok && owner.Uid != 0 && os.Geteuid() == 0 {
		_ = t.Lchown(name, int(owner.Uid), int(owner.Gid))
	}
}
