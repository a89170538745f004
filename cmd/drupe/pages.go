package main

import (
	"time"

	"github.com/drupe-cache/drupe/blossom"
	"github.com/drupe-cache/drupe/cache"
	"github.com/drupe-cache/drupe/web"
)

// pageOptions takes the policy from the server's own options, so that the pages say what it does.
func (s *settings) pageOptions(store *cache.Store, server blossom.Options) web.Options {
	return web.Options{
		Store: store, Limits: cache.Usage{Bytes: int64(s.MaxTotalSize), Files: int64(s.MaxTotalFiles)},
		Meter: server.Meter, Version: version(), Pages: !server.DisableHomepage,
		Policy: web.Policy{
			PublicURL: server.PublicURL, Upload: string(server.Upload), Hints: string(server.Hints),
			Guests: server.Guests && server.Upload == blossom.Public, List: !server.DisableList, Ownership: !server.ForgetUploaders,
			HasAdmins: len(server.Admins) > 0, LocalCache: server.LocalCache,
			MaxUploadBytes: server.MaxUploadBytes, MaxUserBytes: server.MaxUserBytes, MaxChunkBytes: server.MaxChunkBytes,
			MaxAge: time.Duration(s.MaxFileAgeDays),
			Share:  string(server.Share), ShareGuests: server.Guests && server.Share == blossom.Public, MaxShareLifetime: server.MaxShareLifetime,
		},
	}
}
