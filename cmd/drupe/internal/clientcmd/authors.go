package clientcmd

import (
	"context"
	"os"
	"path/filepath"
	"slices"
	"sync"

	"github.com/rs/zerolog"

	"github.com/drupe-cache/drupe/wot"
)

// authorServers returns the servers in the authors' server lists. A failed look-up is only a
// notice, since other sources may still have the blob.
func (s *session) authorServers(ctx context.Context, authors [][32]byte) []string {
	servers, err := s.queryRelays(ctx, authors)
	if err != nil {
		s.notice("cannot look up the author's servers: " + err.Error())
	}
	return servers
}

// queryRelays fetches the authors' server lists from NOSTR_RELAYS, through an event store in a temp
// folder. It returns none if the relays are off.
func (s *session) queryRelays(ctx context.Context, authors [][32]byte) ([]string, error) {
	set, err := s.sources.ServerSettings("NOSTR_RELAYS")
	if err != nil || len(set.NostrRelays) == 0 {
		return nil, err
	}
	folder, err := os.MkdirTemp("", "drupe-")
	if err != nil {
		return nil, err
	}
	defer func() { _ = os.RemoveAll(folder) }()
	network, err := wot.Open(wot.Options{Path: filepath.Join(folder, "events.db"), Relays: set.NostrRelays, Log: zerolog.Nop()})
	if err != nil {
		return nil, err
	}
	defer network.Close()
	lists := make([][]string, len(authors))
	var asking sync.WaitGroup
	for i, author := range authors {
		asking.Go(func() { lists[i] = network.Servers(ctx, author) })
	}
	asking.Wait()
	return slices.Concat(lists...), nil
}
