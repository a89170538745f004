package web

import (
	"cmp"
	"net/url"
	"strings"
	"time"

	"github.com/gofiber/fiber/v2"
)

// Policy is what a server lets people do. A limit of 0 is none.
type Policy struct {
	PublicURL *url.URL
	// Upload, Hints and Share are modes, such as "off" or "public".
	Upload, Hints, Share string
	// ShareGuests is to private links what Guests is to uploads.
	ShareGuests bool
	// Guests says that the server signs for browsers that have no signer.
	Guests, List, Ownership, HasAdmins, LocalCache bool
	MaxUploadBytes, MaxUserBytes, MaxChunkBytes    int64
	MaxAge, MaxShareLifetime                       time.Duration
}

func (p Policy) address() string { return strings.TrimRight(p.PublicURL.String(), "/") }

func (p Policy) hasShares() bool { return p.Share != "" && p.Share != "off" }

type infoPage struct {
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

type infoLimits struct {
	Upload       int64 `json:"upload_bytes"`
	User         int64 `json:"user_bytes"`
	Chunk        int64 `json:"chunk_bytes"`
	Total        int64 `json:"total_bytes"`
	AgeSeconds   int64 `json:"age_seconds"`
	ShareSeconds int64 `json:"share_seconds"`
}

func (o Options) info(c *fiber.Ctx) error {
	p := o.Policy
	c.Set(fiber.HeaderCacheControl, "no-store")
	return c.JSON(infoPage{
		URL: p.address(), Version: o.Version, Time: time.Now().Unix(), Upload: p.Upload, Hints: p.Hints,
		Guests: p.Guests, List: p.List, Ownership: p.Ownership, HasAdmins: p.HasAdmins, LocalCache: p.LocalCache,
		Share: cmp.Or(p.Share, "off"), ShareGuests: p.ShareGuests,
		Limits: infoLimits{p.MaxUploadBytes, p.MaxUserBytes, p.MaxChunkBytes, o.Limits.Bytes, wholeSeconds(p.MaxAge), wholeSeconds(p.MaxShareLifetime)},
	})
}

// wholeSeconds rounds up, since 0 would be no limit.
func wholeSeconds(d time.Duration) int64 { return int64((d + time.Second - 1) / time.Second) }
