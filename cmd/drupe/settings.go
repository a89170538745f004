package main

import (
	"cmp"
	"fmt"

	"github.com/drupe-cache/drupe/blossom"
	"github.com/drupe-cache/drupe/upstream"
)

// settings are the server's. Each field is a flag and, in upper case with
// underscores, an environment variable; docs/settings.md must list it. A default
// is a "preset", so that it is applied below the environment and .env. A tag with a
// command's name takes the preset's place for that command.
type settings struct {
	BindAddr  address   `type:"setting" group:"Network" placeholder:"HOST:PORT" preset:"127.0.0.1:3000" cache:"127.0.0.1:24242" help:"Where to listen."`
	PublicURL publicURL `type:"setting" group:"Network" placeholder:"URL" help:"Where clients reach the server. Unset, it follows the address."`

	StoragePath         folder    `type:"setting" group:"Storage" placeholder:"DIR" preset:"./files" cache:"" help:"The folder of blobs. For drupe cache, unset: drupe in the user's cache folder."`
	MaxTotalSize        megabytes `type:"setting" group:"Storage" placeholder:"SIZE" preset:"99999" cache:"5000" help:"The oldest blobs leave above this size."`
	MaxTotalFiles       count     `type:"setting" group:"Storage" placeholder:"N" preset:"99999999" help:"The oldest blobs leave above this number."`
	MaxFileAgeDays      days      `type:"setting" group:"Storage" placeholder:"DAYS" preset:"0" cache:"30" help:"Blobs leave at this age."`
	ProtectUploads      toggle    `type:"switch" group:"Storage" preset:"false" help:"Cached copies leave first, and never push out an upload."`
	MinFreeDiskMB       megabytes `type:"setting" group:"Storage" placeholder:"SIZE" preset:"128" help:"Refuse writes that would leave less of the disk free."`
	CleanupIntervalSecs seconds   `type:"setting" group:"Storage" placeholder:"SECONDS" preset:"30" help:"How often expired blobs leave the disk."`

	FeatureUploadEnabled    mode      `type:"setting" group:"Access" placeholder:"MODE" cache:"off" help:"Who may upload: off, allowlist, public or open. For drupe serve, unset: public, or allowlist if keys are listed."`
	FeatureMirrorEnabled    mode      `type:"setting" group:"Access" placeholder:"MODE" cache:"off" help:"Who may have a blob copied from a URL. For drupe serve, unset: the upload mode."`
	AllowedNpubs            keys      `type:"setting" group:"Access" placeholder:"KEYS" help:"The allow list, as npub, nprofile or hex."`
	AdminNpubs              keys      `type:"setting" group:"Access" placeholder:"KEYS" help:"Keys that may delete any blob. Unset: the allow list."`
	MaxUploadSizeMB         megabytes `type:"setting" group:"Access" placeholder:"SIZE" preset:"10240" help:"The largest blob to accept."`
	FeatureOwnershipEnabled toggle    `type:"switch" group:"Access" preset:"true" help:"Record who uploaded each blob, so that they can list and delete it."`
	FeatureListEnabled      toggle    `type:"switch" group:"Access" preset:"true" help:"Serve /list."`
	FeatureHomepageEnabled  toggle    `type:"switch" group:"Access" preset:"true" help:"Answer GET / with the server's name and address."`

	UpstreamServers                    servers      `type:"setting" group:"Upstreams" placeholder:"URLS" help:"Servers to ask, in order, for blobs that are not here."`
	UpstreamMode                       upstreamMode `type:"setting" group:"Upstreams" placeholder:"MODE" preset:"proxy" help:"How a miss is answered: proxy, redirect or redirect_and_cache."`
	MaxUpstreamDownloadSizeMB          megabytes    `type:"setting" group:"Upstreams" placeholder:"SIZE" preset:"100" help:"The largest blob to fetch or mirror. For a larger one, readers are redirected to its source."`
	FeatureCustomUpstreamOriginEnabled hintMode     `type:"setting" group:"Upstreams" placeholder:"MODE" preset:"off" cache:"public" help:"off, or public to ask the servers that a request names in origin and xs."`
	UpstreamAllowNets                  networks     `type:"setting" group:"Upstreams" placeholder:"CIDRS" help:"Private ranges that hints and mirrors may reach."`
	HLSMirrorConcurrency               concurrency  `type:"setting" group:"Upstreams" placeholder:"N" preset:"4" help:"How many files of a mirrored playlist are fetched at once."`

	LogLevel  logLevel  `type:"setting" group:"Logging" placeholder:"LEVEL" preset:"info" help:"debug, info, warn or error."`
	LogFormat logFormat `type:"setting" group:"Logging" placeholder:"FORMAT" help:"console or json. Unset: console on a terminal, else json."`
}

// settle fills in the settings that follow from others, and checks them together.
func (s *settings) settle() (warnings []string, err error) {
	if len(s.AdminNpubs) == 0 {
		s.AdminNpubs = s.AllowedNpubs
	}
	listed := len(s.AllowedNpubs) > 0
	if s.FeatureUploadEnabled == "" {
		if s.FeatureUploadEnabled = mode(blossom.Public); listed {
			s.FeatureUploadEnabled = mode(blossom.Allowlist)
		}
	}
	for _, feature := range []struct {
		name, verb string
		mode       mode
	}{{"FEATURE_UPLOAD_ENABLED", "upload", s.FeatureUploadEnabled}, {"FEATURE_MIRROR_ENABLED", "mirror", s.FeatureMirrorEnabled}} {
		switch m := blossom.Mode(feature.mode); {
		case m == blossom.Allowlist && !listed:
			return nil, fmt.Errorf("%s is allowlist, but ALLOWED_NPUBS lists no keys", feature.name)
		case listed && (m == blossom.Public || m == blossom.Open):
			warnings = append(warnings, fmt.Sprintf("%s is %s, so anyone may %s although ALLOWED_NPUBS is set; "+
				"use allowlist to admit only those keys", feature.name, m, feature.verb))
		}
	}
	s.FeatureMirrorEnabled = cmp.Or(s.FeatureMirrorEnabled, s.FeatureUploadEnabled)
	if len(s.UpstreamServers) > upstream.MaxSources {
		warnings = append(warnings, fmt.Sprintf("only the first %d of UPSTREAM_SERVERS are asked", upstream.MaxSources))
	}
	if s.PublicURL.URL == nil && s.BindAddr.isWildcard() {
		warnings = append(warnings, "PUBLIC_URL is not set, so blob URLs name 127.0.0.1 and work only on this machine; "+
			"set it to the address that clients use")
	}
	return warnings, nil
}
