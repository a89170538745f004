//go:build !linux

package cache

import (
	"errors"
	"io/fs"
	"os"
	"time"
)

const knowsChangeTime = false

func changeTime(file fs.FileInfo) time.Time { return file.ModTime() }

func openBeneath(*os.File, string) (*os.File, error) { return nil, errors.ErrUnsupported }

func uncache(*os.File, int64, int64) {}
