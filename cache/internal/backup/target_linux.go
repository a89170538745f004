package backup

import "golang.org/x/sys/unix"

// syncFileSystem makes all that has been written to the backup's file system durable.
func (t *target) syncFileSystem() error {
	dir, err := t.Open(".")
	if err != nil {
		return err
	}
	defer dir.Close()
	return unix.Syncfs(int(dir.Fd()))
}
