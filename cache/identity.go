package cache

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

// ErrOtherBucket means that the bucket is not the one whose blobs the folder has. Its
// copies may then be the last, and would all be taken for deleted. Sync changes over.
var ErrOtherBucket = errors.New("the storage folder belongs to another bucket")

// formatObject is the object at formatKey.
type formatObject struct {
	Format int `json:"format"`
}

// knownBucket gives empty names for a folder that has never reached one.
func (s *Store) knownBucket() (address, identity string, err error) {
	err = retryAfterRebuild(func() error {
		return s.view(func(t index.Tables) error {
			if t.HasCatalog() {
				address, identity = t.Catalog().Bucket()
			}
			return nil
		})
	})
	return address, identity, err
}

func (s *Store) warnOfMissingBucket() {
	if address, _, _ := s.knownBucket(); address != "" {
		s.options.Log.Warn().Str("bucket", address).
			Msg("this folder has been used with a bucket, and none is set; the blobs, claims, blocks and bans that are only there do not count here")
	}
}

// identify checks a bucket's format, and returns a name that tells it from another at its address.
// Nodes that first meet it together each write one, so it can have several.
func (r *remote) identify(ctx context.Context) (identity string, err error) {
	address, known, err := r.store.knownBucket()
	if err != nil {
		return "", err
	}
	names, err := r.bucket.List(ctx, identityPrefix, "")
	if err != nil {
		return "", err
	}
	isKnown := known != "" && slices.ContainsFunc(names, func(name s3.Object) bool { return name.Key == identityPrefix+known })
	if known != "" && !isKnown && !r.store.options.forSync {
		return "", fmt.Errorf("%w: it was used with %s, and %s lacks %s", ErrOtherBucket, address, r.bucket.Address(), identityPrefix+known)
	}
	switch err := r.checkFormat(ctx); {
	case err != nil:
		return "", err
	case isKnown:
		return known, nil
	case len(names) > 0 && names[len(names)-1].Key != identityPrefix: // some tools write an object for each folder
		return strings.TrimPrefix(names[len(names)-1].Key, identityPrefix), nil
	}
	identity = rand.Text()
	return identity, r.bucket.Write(ctx, identityPrefix+identity, nil)
}

func (r *remote) checkFormat(ctx context.Context) error {
	// By a listing, since a proxy's 404 for a GET would pass for a missing object.
	page, err := r.bucket.List(ctx, formatKey, "")
	if err != nil {
		return err
	}
	if len(page) == 0 {
		text, _ := json.Marshal(formatObject{bucketFormat})
		return r.bucket.Write(ctx, formatKey, append(text, '\n'))
	}
	var note formatObject
	switch text, err := r.bucket.Read(ctx, formatKey, maxJSONBytes); {
	case err != nil:
		return err
	case json.Unmarshal(text, &note) != nil || note.Format < 1:
		return fmt.Errorf("%s in %s is not Drupe's; if that is the right bucket, remove the object", formatKey, r.bucket.Address())
	case note.Format > bucketFormat:
		return fmt.Errorf("the bucket has format %d and this version of Drupe reads format %d; use a newer version", note.Format, bucketFormat)
	}
	return nil
}
