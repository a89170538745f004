package web

import (
	"cmp"
	"net/url"
	"strings"
	"time"

	"github.com/gofiber/fiber/v2"
)

// Policy describes what a server lets people do, for the pages to show. It enforces nothing. A
// limit of 0 is no limit.
type Policy struct {
	PublicURL *url.URL
	// Upload, Hints and Share are modes, such as "off" or "public".
	Upload, Hints, Share string
	// ShareGuests says that a browser with no signer may make private links.
	ShareGuests bool
	// Guests says that the server signs uploads for browsers that have no signer. List says that /list
	// is served, Ownership that uploaders are recorded, HasAdmins that there are admin keys, and
	// LocalCache that the server is a cache for the Nostr clients on its own machine.
	Guests, List, Ownership, HasAdmins, LocalCache bool
	MaxUploadBytes, MaxUserBytes, MaxChunkBytes    int64
	MaxAge, MaxShareLifetime                       time.Duration
}

// address returns the public URL with no trailing slash.
func (p Policy) address() string { return strings.TrimRight(p.PublicURL.String(), "/") }

// hasShares reports whether the server offers private links.
func (p Policy) hasShares() bool { return p.Share != "" && p.Share != "off" }

// infoResponse is the JSON of /_info.
type infoResponse struct {
	URL         string     `json:"url"`
	Version     string     `json:"version"`
	Time        int64      `json:"time"`
	Upload      string     `json:"upload"`
	Hints       string     `json:"hints"`
	Guests      bool       `json:"guests"`
	List        bool       `json:"list"`
	Ownership   bool       `json:"ownership"`
	HasAdmins   bool       `json:"has_admins"`
	LocalCache  bool       `json:"local_cache"`
	Share       string     `json:"share"`
	ShareGuests bool       `json:"share_guests"`
	Limits      infoLimits `json:"limits"`
}

// infoLimits holds the limits in /_info, where 0 is no limit.
type infoLimits struct {
	Upload       int64 `json:"upload_bytes"`
	User         int64 `json:"user_bytes"`
	Chunk        int64 `json:"chunk_bytes"`
	Total        int64 `json:"total_bytes"`
	AgeSeconds   int64 `json:"age_seconds"`
	ShareSeconds int64 `json:"share_seconds"`
}

// info serves /_info.
func (o Options) info(c *fiber.Ctx) error {
	p := o.Policy
	c.Set(fiber.HeaderCacheControl, "no-store")
	return c.JSON(infoResponse{
		URL: p.address(), Version: o.Version, Time: time.Now().Unix(), Upload: p.Upload, Hints: p.Hints,
		Guests: p.Guests, List: p.List, Ownership: p.Ownership, HasAdmins: p.HasAdmins, LocalCache: p.LocalCache,
		Share: cmp.Or(p.Share, "off"), ShareGuests: p.ShareGuests,
		Limits: infoLimits{p.MaxUploadBytes, p.MaxUserBytes, p.MaxChunkBytes, o.Limits.Bytes, wholeSeconds(p.MaxAge), wholeSeconds(p.MaxShareLifetime)},
	})
}

// wholeSeconds converts a limit to seconds. It rounds up, since 0 would mean no limit.
func wholeSeconds(d time.Duration) int64 { return int64((d + time.Second - 1) / time.Second) }
