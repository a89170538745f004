// Package pause is a sleep that a context can end.
package pause

import (
	"context"
	"time"
)

// For returns early, with the reason, if ctx ends.
func For(ctx context.Context, duration time.Duration) error {
	select {
	case <-time.After(duration):
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}
