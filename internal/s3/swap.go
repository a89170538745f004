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

// Swap stores a small object if the one there has this ETag or, given "", if there is
// none. ErrChanged may be due to an earlier attempt of this very call, whose answer was lost.
func (b *Bucket) Swap(ctx context.Context, key string, data []byte, etag string) error {
	sum, options := sha256.Sum256(data), minio.PutObjectOptions{DisableContentSha256: true}
	if etag == "" {
		options.SetMatchETagExcept("*")
	} else {
		options.SetMatchETag(etag)
	}
	var verdict error // which is an answer, and so says nothing against the store's health
	err := b.callBriefly(ctx, func(ctx context.Context) error {
		_, err := b.client.PutObject(ctx, b.options.Name, key, bytes.NewReader(data), int64(len(data)), "", hex.EncodeToString(sum[:]), options)
		switch answer := minio.ToErrorResponse(err); {
		case answer.StatusCode == http.StatusPreconditionFailed, answer.Code == "ConditionalRequestConflict", etag != "" && answer.Code == minio.NoSuchKey:
			verdict = ErrChanged
		case answer.StatusCode == http.StatusNotImplemented:
			verdict = ErrNoConditions
		default:
			return neverAbsent(classify(err))
		}
		return nil
	})
	if err != nil {
		return err
	}
	return verdict
}

// CheckSwap finds a store that ignores a condition, or refuses one that holds. It makes and removes an object below a prefix.
func (b *Bucket) CheckSwap(ctx context.Context, prefix string) error {
	key := prefix + rand.Text()
	if err := b.Write(ctx, key, nil); err != nil {
		return err
	}
	defer func() { _, _ = b.Delete(context.WithoutCancel(ctx), key) }() // it is empty, and in no one's way
	for _, wrong := range []string{"", "00000000000000000000000000000000"} {
		if err := b.Swap(ctx, key, nil, wrong); err == nil {
			return ErrNoConditions
		} else if !errors.Is(err, ErrChanged) {
			return err
		}
	}
	// The same bytes keep the same tag, so an attempt whose answer is lost does not spoil the next.
	_, etag, err := b.ReadTagged(ctx, key, 0)
	if err == nil {
		err = b.Swap(ctx, key, nil, etag)
	}
	if errors.Is(err, ErrChanged) {
		return ErrNoConditions
	}
	return err
}
