package cluster

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/drupe-cache/drupe/cache/internal/index"
	"github.com/drupe-cache/drupe/internal/s3"
)

// ErrOtherBucket means that the bucket is not the one that the folder has been used with.
// Package cache exports it.
var ErrOtherBucket = errors.New("the storage folder belongs to another bucket")

// knownBucket returns the address and identity of the bucket that the folder last used. Both
// are empty for a folder that has never reached one.
func (n *Node) knownBucket() (address, identity string, err error) {
	err = n.store.View(func(t index.Tables) error {
		address, identity = t.KnownBucket()
		return nil
	})
	return address, identity, err
}

// formatObject is the JSON in the object at formatKey.
type formatObject struct {
	Format int `json:"format"`
}

// identify checks the bucket's format and returns its identity, a random name that tells it
// from another bucket at the same address. It writes one if there is none. Nodes that first
// meet a bucket together each write one, so it can have several.
//
// It returns ErrOtherBucket if the bucket lacks the identity that this folder knows, except
// for a sync.
func (n *Node) identify(ctx context.Context) (identity string, err error) {
	address, known, err := n.knownBucket()
	if err != nil {
		return "", err
	}
	names, err := n.bucket.List(ctx, identityPrefix, "")
	if err != nil {
		return "", err
	}
	isKnown := known != "" && slices.ContainsFunc(names, func(name s3.Object) bool { return name.Key == identityPrefix+known })
	if known != "" && !isKnown && !n.options.ForSync {
		return "", fmt.Errorf("%w: it was used with %s, and %s lacks %s", ErrOtherBucket, address, n.bucket.Address(), identityPrefix+known)
	}
	switch err := n.checkFormat(ctx); {
	case err != nil:
		return "", err
	case isKnown:
		return known, nil
	case len(names) > 0 && names[len(names)-1].Key != identityPrefix: // some tools write an object for each folder
		return strings.TrimPrefix(names[len(names)-1].Key, identityPrefix), nil
	}
	identity = rand.Text()
	return identity, n.bucket.Write(ctx, identityPrefix+identity, nil)
}

// checkFormat returns an error if the bucket's format is newer than this version reads, or
// is not Drupe's. In a bucket with no format object it writes one.
func (n *Node) checkFormat(ctx context.Context) error {
	// By a listing, since a proxy's 404 for a GET would pass for a missing object.
	page, err := n.bucket.List(ctx, formatKey, "")
	if err != nil {
		return err
	}
	if len(page) == 0 {
		text, _ := json.Marshal(formatObject{bucketFormat})
		return n.bucket.Write(ctx, formatKey, append(text, '\n'))
	}
	var note formatObject
	switch text, err := n.bucket.Read(ctx, formatKey, maxJSONBytes); {
	case err != nil:
		return err
	case json.Unmarshal(text, &note) != nil || note.Format < 1:
		return fmt.Errorf("%s in %s is not Drupe's; if that is the right bucket, remove the object", formatKey, n.bucket.Address())
	case note.Format > bucketFormat:
		return fmt.Errorf("the bucket has format %d and this version of Drupe reads format %d; use a newer version", note.Format, bucketFormat)
	}
	return nil
}
