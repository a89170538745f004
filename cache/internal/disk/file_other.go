//go:build !linux

package disk

import (
	"errors"
	"io/fs"
	"os"
	"time"
)

const HasChangeTime = false

func ChangeTime(file fs.FileInfo) time.Time { return file.ModTime() }

func openBeneath(*os.File, string) (*os.File, error) { return nil, errors.ErrUnsupported }

func dropPageCache(*os.File, int64, int64) {}
