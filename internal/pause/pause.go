// Package pause provides a sleep that a context can cancel.
package pause

import (
	"context"
	"time"
)

// For sleeps for the duration and returns nil, or returns ctx's error as soon as ctx is done.
func For(ctx context.Context, duration time.Duration) error {
	select {
	case <-time.After(duration):
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}
