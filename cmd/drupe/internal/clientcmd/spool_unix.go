//go:build unix

package clientcmd

import (
	"errors"
	"fmt"
	"os"
)

// openSpool returns a private temp file that is gone once it is closed, however the process ends.
func openSpool() (*os.File, error) {
	file, err := os.CreateTemp("", "drupe-")
	if err != nil {
		return nil, fmt.Errorf("cannot make a file in the temp folder (TMPDIR): %w", err)
	}
	if err := os.Remove(file.Name()); err != nil {
		return nil, errors.Join(err, file.Close())
	}
	return file, nil
}
