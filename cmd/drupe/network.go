package main

import (
	"fmt"
	"time"

	"github.com/rs/zerolog"

	"github.com/drupe-cache/drupe/cmd/drupe/internal/config"
	"github.com/drupe-cache/drupe/wot"
)

// networkOptions returns the options for package wot, with its events stored at path. The web of
// trust gets its roots only if a feature uses the wot mode.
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

// openNetwork opens the web of trust and the authors' server lists, with their events stored at
// path. It returns nil and no error if no feature needs relays.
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
