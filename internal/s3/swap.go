package s3

import (
	"bytes"
	"context"
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"net/http"

	"github.com/minio/minio-go/v7"
)

// The ways in which a conditional write fails.
var (
	ErrChanged      = errors.New("the object is not the one that was read")
	ErrNoConditions = errors.New("the S3 store does not honour conditional writes (If-Match and If-None-Match)")
)

// Swap is a compare-and-swap of a small object. It stores data if the object has this ETag or, for
// the ETag "", if there is no object. Otherwise it returns ErrChanged. That error may also be due
// to an earlier attempt of the same call, which took effect but whose response was lost. A store
// without conditional writes gives ErrNoConditions, or stores data regardless; see CheckSwap.
func (b *Bucket) Swap(ctx context.Context, key string, data []byte, etag string) error {
	sum, options := sha256.Sum256(data), minio.PutObjectOptions{DisableContentSha256: true}
	if etag == "" {
		options.SetMatchETagExcept("*")
	} else {
		options.SetMatchETag(etag)
	}
	var outcome error // kept apart from err, so that it does not count against the store's health
	err := b.callSmall(ctx, func(ctx context.Context) error {
		_, err := b.client.PutObject(ctx, b.options.Name, key, bytes.NewReader(data), int64(len(data)), "", hex.EncodeToString(sum[:]), options)
		switch response := minio.ToErrorResponse(err); {
		case response.StatusCode == http.StatusPreconditionFailed, response.Code == "ConditionalRequestConflict", etag != "" && response.Code == minio.NoSuchKey:
			outcome = ErrChanged
		case response.StatusCode == http.StatusNotImplemented:
			outcome = ErrNoConditions
		default:
			return absentAsFailure(classify(err))
		}
		return nil
	})
	if err != nil {
		return err
	}
	return outcome
}

// CheckSwap tests that Swap works on this store. It returns ErrNoConditions if the store ignores a
// condition that fails, or refuses one that holds. It makes and removes an object whose key starts
// with prefix.
func (b *Bucket) CheckSwap(ctx context.Context, prefix string) error {
	key := prefix + rand.Text()
	if err := b.Write(ctx, key, nil); err != nil {
		return err
	}
	defer func() { _, _ = b.Delete(context.WithoutCancel(ctx), key) }() // an empty object left behind does no harm
	for _, wrong := range []string{"", "00000000000000000000000000000000"} {
		if err := b.Swap(ctx, key, nil, wrong); err == nil {
			return ErrNoConditions
		} else if !errors.Is(err, ErrChanged) {
			return err
		}
	}
	// The same bytes keep the same tag, so an attempt whose answer is lost does not spoil the next.
	_, etag, err := b.ReadWithETag(ctx, key, 0)
	if err == nil {
		err = b.Swap(ctx, key, nil, etag)
	}
	if errors.Is(err, ErrChanged) {
		return ErrNoConditions
	}
	return err
}
