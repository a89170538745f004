package blob

import (
	"errors"

	"github.com/drupe-cache/drupe/internal/s3"
)

// The errors that more than one of the store's packages return. Package cache exports each
// under the same name, and says there what it means.
var (
	ErrNotFound    = errors.New("blob not found")
	ErrNotOwner    = errors.New("this key did not upload the blob")
	ErrMismatch    = errors.New("the bytes do not have the expected SHA-256")
	ErrNoSpace     = errors.New("there is no room for the blob")
	ErrIndexing    = errors.New("the storage folder is still being indexed")
	ErrNotBarred   = errors.New("there is no such block or ban")
	ErrUnavailable = s3.ErrUnavailable
)

// ErrClosed is returned for work that the closing of the store cut short.
var ErrClosed = errors.New("the store is closed")
