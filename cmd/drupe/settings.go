package main

import (
	"errors"

	"github.com/drupe-cache/drupe/blossom"
)

// settings are the server's. Each field is a flag and, in upper case with
// underscores, an environment variable; docs/settings.md must list it. A default
// is a "preset", so that it is applied below the environment and .env.
type settings struct {
	BindAddr  address   `type:"setting" group:"Network" placeholder:"HOST:PORT" preset:"127.0.0.1:3000" help:"Where to listen."`
	PublicURL publicURL `type:"setting" group:"Network" placeholder:"URL" help:"Where clients reach the server. Unset, it follows the address."`

	StoragePath         folder    `type:"setting" group:"Storage" placeholder:"DIR" preset:"./files" help:"The folder of blobs."`
	MaxTotalSize        megabytes `type:"setting" group:"Storage" placeholder:"SIZE" preset:"99999" help:"The oldest blobs leave above this size."`
	MaxTotalFiles       count     `type:"setting" group:"Storage" placeholder:"N" preset:"99999999" help:"The oldest blobs leave above this number."`
	MaxFileAgeDays      days      `type:"setting" group:"Storage" placeholder:"DAYS" preset:"0" help:"Blobs leave at this age."`
	ProtectUploads      toggle    `type:"switch" group:"Storage" preset:"false" help:"Cached copies leave first, and never push out an upload."`
	MinFreeDiskMB       megabytes `type:"setting" group:"Storage" placeholder:"SIZE" preset:"128" help:"Refuse writes that would leave less of the disk free."`
	CleanupIntervalSecs seconds   `type:"setting" group:"Storage" placeholder:"SECONDS" preset:"30" help:"How often expired blobs leave the disk."`

	FeatureUploadEnabled    mode      `type:"setting" group:"Access" placeholder:"MODE" help:"Who may upload: off, allowlist, public or open. Unset: public, or allowlist if keys are listed."`
	AllowedNpubs            keys      `type:"setting" group:"Access" placeholder:"KEYS" help:"The allow list, as npub, nprofile or hex."`
	AdminNpubs              keys      `type:"setting" group:"Access" placeholder:"KEYS" help:"Keys that may delete any blob. Unset: the allow list."`
	MaxUploadSizeMB         megabytes `type:"setting" group:"Access" placeholder:"SIZE" preset:"10240" help:"The largest blob to accept."`
	FeatureOwnershipEnabled toggle    `type:"switch" group:"Access" preset:"true" help:"Record who uploaded each blob, so that they can list and delete it."`
	FeatureListEnabled      toggle    `type:"switch" group:"Access" preset:"true" help:"Serve /list."`
	FeatureHomepageEnabled  toggle    `type:"switch" group:"Access" preset:"true" help:"Answer GET / with the server's name and address."`

	UpstreamServers           servers      `type:"setting" group:"Upstreams" placeholder:"URLS" help:"Servers to ask, in order, for blobs that are not here."`
	UpstreamMode              upstreamMode `type:"setting" group:"Upstreams" placeholder:"MODE" preset:"proxy" help:"How a miss is answered. proxy streams the blob and keeps it."`
	MaxUpstreamDownloadSizeMB megabytes    `type:"setting" group:"Upstreams" placeholder:"SIZE" preset:"100" help:"Clients are redirected to the upstream for a larger blob."`

	LogLevel  logLevel  `type:"setting" group:"Logging" placeholder:"LEVEL" preset:"info" help:"debug, info, warn or error."`
	LogFormat logFormat `type:"setting" group:"Logging" placeholder:"FORMAT" help:"console or json. Unset: console on a terminal, else json."`
}

// settle fills in the settings that follow from others, and checks them together.
func (s *settings) settle() (warnings []string, err error) {
	if len(s.AdminNpubs) == 0 {
		s.AdminNpubs = s.AllowedNpubs
	}
	listed := len(s.AllowedNpubs) > 0
	switch upload := blossom.Mode(s.FeatureUploadEnabled); {
	case upload == "" && listed:
		s.FeatureUploadEnabled = mode(blossom.Allowlist)
	case upload == "":
		s.FeatureUploadEnabled = mode(blossom.Public)
	case upload == blossom.Allowlist && !listed:
		return nil, errors.New("FEATURE_UPLOAD_ENABLED is allowlist, but ALLOWED_NPUBS lists no keys")
	case listed && (upload == blossom.Public || upload == blossom.Open):
		warnings = append(warnings, "FEATURE_UPLOAD_ENABLED is "+string(upload)+
			", so anyone may upload although ALLOWED_NPUBS is set; use allowlist to admit only those keys")
	}
	if s.PublicURL.URL == nil && s.BindAddr.isWildcard() {
		warnings = append(warnings, "PUBLIC_URL is not set, so blob URLs name 127.0.0.1 and work only on this machine; "+
			"set it to the address that clients use")
	}
	return warnings, nil
}
