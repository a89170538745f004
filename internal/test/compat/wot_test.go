package compat_test

import (
	"context"
	"net/url"
	"testing"
	"time"

	"github.com/rs/zerolog"

	"github.com/drupe-cache/drupe/wot"
)

// Functions and methods, with their signatures.
var (
	_ func(wot.Options) (*wot.Network, error) = wot.Open

	_ func(wot.GraphStatus) int = wot.GraphStatus.Trusted

	_ func(*wot.Network)                                     = (*wot.Network).Close
	_ func(*wot.Network, context.Context, [32]byte) []string = (*wot.Network).Servers
	_ func(*wot.Network, [32]byte) wot.Standing              = (*wot.Network).Standing
	_ func(*wot.Network) wot.Status                          = (*wot.Network).Status

	_ func(wot.Standing) bool = wot.Standing.Trusted
)

// Types that can be compared, and so can be map keys.
var (
	_ map[wot.GraphStatus]bool
	_ map[wot.Reason]bool
	_ map[wot.RelayStatus]bool
	_ map[wot.Standing]bool
)

func TestWotTypes(t *testing.T) {
	definedAs[wot.Reason, string](t)
	structOf[wot.Network](t)

	graphStatus := structOf[wot.GraphStatus](t)
	field[int](&graphStatus.Listed)
	field[int](&graphStatus.Followed)
	field[int](&graphStatus.FollowedByFollows)
	field[int](&graphStatus.Muted)
	field[int](&graphStatus.FollowLists)
	field[int](&graphStatus.MinFollowers)
	field[time.Time](&graphStatus.Crawled)

	options := structOf[wot.Options](t)
	field[string](&options.Path)
	field[[]*url.URL](&options.Relays)
	field[[][32]byte](&options.Roots)
	field[int](&options.MinFollowers)
	field[time.Duration](&options.Refresh)
	field[time.Duration](&options.ServerListTTL)
	field[func() time.Time](&options.Now)
	field[zerolog.Logger](&options.Log)

	relayStatus := structOf[wot.RelayStatus](t)
	field[string](&relayStatus.URL)
	field[string](&relayStatus.State)
	field[int64](&relayStatus.Events)
	field[int64](&relayStatus.Rejected)
	field[time.Time](&relayStatus.LastSuccess)
	field[time.Time](&relayStatus.LastFailure)
	field[string](&relayStatus.LastError)

	standing := structOf[wot.Standing](t)
	field[wot.Reason](&standing.Reason)
	field[int](&standing.Followers)
	field[int](&standing.Needed)

	status := structOf[wot.Status](t)
	field[*wot.GraphStatus](&status.Graph)
	field[int](&status.ServerLists)
	field[[]wot.RelayStatus](&status.Relays)
}

func TestWotConstants(t *testing.T) {
	constant[wot.Reason](t, wot.Followed, "followed")
	constant[wot.Reason](t, wot.FollowedByFollows, "followed_by_follows")
	constant[wot.Reason](t, wot.Listed, "listed")
	constant[wot.Reason](t, wot.Muted, "muted")
	constant[wot.Reason](t, wot.Pending, "pending")
	constant[wot.Reason](t, wot.TooFewFollowers, "too_few_followers")
}
