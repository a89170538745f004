package clientcmd

import (
	"crypto/rand"
	"os"
	"path/filepath"

	"golang.org/x/sys/windows"
)

// openSpool returns a temp file that is gone once it is closed, however the process ends.
func openSpool() (*os.File, error) {
	return os.OpenFile(filepath.Join(os.TempDir(), "drupe-"+rand.Text()), os.O_RDWR|os.O_CREATE|os.O_EXCL|windows.FILE_FLAG_DELETE_ON_CLOSE, 0o600)
}
