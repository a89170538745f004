package main

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/rs/zerolog"

	"github.com/drupe-cache/drupe/blossom"
	"github.com/drupe-cache/drupe/wot"
)

// Which features need Nostr relays, and how they are set up for them.

func (s *settings) needsTrust() bool {
	return slices.ContainsFunc(s.features(), func(f feature) bool { return f.mode == blossom.WebOfTrust })
}

func (s *settings) needsServerLists() bool {
	return blossom.Mode(s.FeatureCustomUpstreamOriginEnabled) != blossom.Off && len(s.NostrRelays) > 0
}

func (s *settings) checkRelays() error {
	if s.needsTrust() && len(s.NostrRelays) == 0 {
		return errors.New("NOSTR_RELAYS is off, but the wot mode needs relays to get follow lists from")
	}
	return nil
}

func (s *settings) networkOptions(path string, log zerolog.Logger) wot.Options {
	options := wot.Options{
		Path:          path,
		Relays:        s.NostrRelays,
		MinFollowers:  int(s.WotMinFollowers),
		Refresh:       time.Duration(s.WotRefreshMinutes),
		ServerListTTL: time.Duration(s.BlossomServerListCacheTTLHours),
		Log:           log,
	}
	if s.needsTrust() {
		for _, key := range s.AllowedNpubs {
			options.Roots = append(options.Roots, key)
		}
	}
	return options
}

// openNetwork returns nil if no feature needs relays.
func (s *settings) openNetwork(path string, log zerolog.Logger) (*wot.Network, error) {
	if !s.needsTrust() && !s.needsServerLists() {
		return nil, nil
	}
	network, err := wot.Open(s.networkOptions(path, log))
	if err != nil {
		return nil, fmt.Errorf("the stored Nostr events: %w", err)
	}
	return network, nil
}
