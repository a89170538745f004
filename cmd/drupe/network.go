package main

import (
	"fmt"
	"time"

	"github.com/rs/zerolog"

	"github.com/drupe-cache/drupe/cmd/drupe/internal/config"
	"github.com/drupe-cache/drupe/wot"
)

// Which features need Nostr relays, and how they are set up for them.

func networkOptions(s *config.Settings, path string, log zerolog.Logger) wot.Options {
	options := wot.Options{
		Path:          path,
		Relays:        s.NostrRelays,
		MinFollowers:  int(s.WotMinFollowers),
		Refresh:       time.Duration(s.WotRefreshMinutes),
		ServerListTTL: time.Duration(s.BlossomServerListCacheTTLHours),
		Log:           log,
	}
	if s.NeedsTrust() {
		for _, key := range s.AllowedNpubs {
			options.Roots = append(options.Roots, key)
		}
	}
	return options
}

// openNetwork returns nil if no feature needs relays.
func openNetwork(s *config.Settings, path string, log zerolog.Logger) (*wot.Network, error) {
	if !s.NeedsTrust() && !s.NeedsServerLists() {
		return nil, nil
	}
	network, err := wot.Open(networkOptions(s, path, log))
	if err != nil {
		return nil, fmt.Errorf("the stored Nostr events: %w", err)
	}
	return network, nil
}
