//go:build !linux

package backup

import "errors"

// syncFileSystem always fails, since only Linux has the system call.
func (*target) syncFileSystem() error { return errors.ErrUnsupported }
