package config

import (
	"cmp"
	"fmt"

	"github.com/drupe-cache/drupe/blossom"
	"github.com/drupe-cache/drupe/upstream"
)

// Settings are the server's settings. Each field is a flag and, in upper case with underscores, an
// environment variable; docs/settings.md must list it. A default goes in the "preset" tag, since
// kong's own "default" would beat the environment and .env. A tag with a command's name replaces
// the preset under that command. Under other commands, the "acme" tag replaces the preset when
// ACME_DOMAINS is set.
type Settings struct {
	BindAddr           Address   `type:"setting" group:"Network" placeholder:"HOST:PORT" preset:"127.0.0.1:3000" cache:"127.0.0.1:24242" acme:":443" help:"Where to listen. With ACME domains, unset: port 443 of every interface."`
	PublicURL          publicURL `type:"setting" group:"Network" placeholder:"URL" help:"Where clients reach the server. Unset, it follows the address."`
	RateLimitPerMinute count     `type:"setting" group:"Network" placeholder:"N" preset:"1200" help:"How many writes, misses and lists one public address may ask for in a minute."`
	TrustedProxies     proxies   `type:"setting" group:"Network" placeholder:"CIDRS" preset:"127.0.0.0/8,::1" help:"The proxies whose X-Forwarded-For is believed, or off."`

	EnableHTTPS     Toggle       `type:"switch" group:"TLS" preset:"false" help:"Speak TLS with the certificate in the two files below."`
	TLSCertPath     FilePath     `type:"setting" group:"TLS" placeholder:"FILE" preset:"./cert.pem" help:"The certificate and its chain. A renewed one is picked up."`
	TLSKeyPath      FilePath     `type:"setting" group:"TLS" placeholder:"FILE" preset:"./key.pem" help:"The certificate's key."`
	TLSAutoGenerate Toggle       `type:"switch" group:"TLS" preset:"true" help:"Make a self-signed pair if neither file exists."`
	AcmeDomains     Domains      `type:"setting" group:"TLS" placeholder:"NAMES" help:"Speak TLS with certificates for these names, got and renewed by ACME. This accepts the CA's terms."`
	AcmeEmail       email        `type:"setting" group:"TLS" placeholder:"ADDRESS" help:"Where the CA may write to you."`
	AcmeCA          directoryURL `type:"setting" group:"TLS" placeholder:"URL" preset:"https://acme-v02.api.letsencrypt.org/directory" help:"The CA's directory."`
	AcmeCARoot      FilePath     `type:"setting" group:"TLS" placeholder:"FILE" help:"The root to trust when talking to a private CA."`
	AcmeHTTPAddr    addressOrOff `type:"setting" group:"TLS" placeholder:"HOST:PORT" help:"Where to answer HTTP challenges and redirect to HTTPS, or off. Unset: port 80 beside the TLS port."`

	StoragePath                FilePath       `type:"setting" group:"Storage" placeholder:"DIR" preset:"./files" cache:"" help:"The folder of blobs. For drupe cache, unset: drupe in the user's cache folder."`
	MaxTotalSize               megabytes      `type:"setting" group:"Storage" placeholder:"SIZE" preset:"99999" cache:"5000" help:"The oldest blobs leave above this size."`
	MaxTotalFiles              count          `type:"setting" group:"Storage" placeholder:"N" preset:"99999999" help:"The oldest blobs leave above this number."`
	MaxFileAgeDays             days           `type:"setting" group:"Storage" placeholder:"DAYS" preset:"0" cache:"30" help:"Blobs leave at this age."`
	MaxCacheAgeDays            optionalDays   `type:"setting" group:"Storage" placeholder:"DAYS" help:"Cached copies leave at this age. Unset: the age limit of all blobs."`
	TrashHours                 TrashHours     `type:"setting" group:"Storage" placeholder:"HOURS" preset:"72" help:"How long uploads that a tightened limit removed can come back. 0 keeps none."`
	ScrubDays                  scrubDays      `type:"setting" group:"Storage" placeholder:"DAYS" preset:"30" help:"Every stored blob is hashed again once in this time. 0 is never."`
	EvictionPolicy             evictionPolicy `type:"setting" group:"Storage" placeholder:"POLICY" preset:"fifo" help:"Which blobs make room: fifo takes the oldest, and sieve spares those that are being read."`
	ProtectUploads             Toggle         `type:"switch" group:"Storage" preset:"false" help:"Cached copies never push out an upload, nor other keys' uploads a listed key's. Unset, it is on if the upload mode is allowlist or wot."`
	HotCacheMB                 megabytes      `type:"setting" group:"Storage" placeholder:"SIZE" preset:"64" help:"Memory for the small blobs that are read most. 0 is none."`
	MinFreeDiskMB              megabytes      `type:"setting" group:"Storage" placeholder:"SIZE" preset:"128" help:"Refuse writes that would leave less of the disk free."`
	CleanupIntervalSecs        seconds        `type:"setting" group:"Storage" placeholder:"SECONDS" preset:"30" help:"How often expired blobs leave the disk."`
	MaxChunkSizeMB             megabytes      `type:"setting" group:"Storage" placeholder:"SIZE" preset:"100" help:"The largest chunk of a chunked upload."`
	ChunkCleanupTimeoutMinutes timeoutMinutes `type:"setting" group:"Storage" placeholder:"MINUTES" preset:"30" help:"How long an unfinished upload is kept after its last chunk."`

	Bucket         BucketSettings `embed:""`
	S3MaxTotalSize megabytes      `name:"s3-max-total-size" type:"setting" group:"S3" placeholder:"SIZE" preset:"0" help:"The oldest blobs leave the bucket above this size."`

	FeatureUploadEnabled    mode      `type:"setting" group:"Access" placeholder:"MODE" cache:"off" help:"Who may upload: off, allowlist, wot, public or open. For drupe serve, unset: public, or allowlist if keys are listed."`
	FeatureMirrorEnabled    mode      `type:"setting" group:"Access" placeholder:"MODE" cache:"off" help:"Who may have a blob copied from a URL. For drupe serve, unset: the upload mode."`
	AllowedNpubs            keys      `type:"setting" group:"Access" placeholder:"KEYS" help:"The allow list and the roots of the web of trust, as npub, nprofile or hex."`
	AdminNpubs              keys      `type:"setting" group:"Access" placeholder:"KEYS" help:"Keys that may delete and block any blob, and ban keys. Unset: the allow list."`
	MaxUploadSizeMB         megabytes `type:"setting" group:"Access" placeholder:"SIZE" preset:"10240" help:"The largest blob to accept."`
	MaxUserSizeMB           megabytes `type:"setting" group:"Access" placeholder:"SIZE" preset:"0" help:"How much one key may hold. Listed keys are exempt."`
	FeatureReportEnabled    mode      `type:"setting" group:"Access" placeholder:"MODE" preset:"off" help:"Who may report a blob. Only an admin's report takes it down."`
	ReportAction            takedown  `type:"setting" group:"Access" placeholder:"ACTION" preset:"quarantine" help:"What becomes of a blob that is taken down: quarantine or delete."`
	FeatureOwnershipEnabled Toggle    `type:"switch" group:"Access" preset:"true" help:"Record who uploaded each blob, so that they can list and delete it."`
	FeatureListEnabled      Toggle    `type:"switch" group:"Access" preset:"true" help:"Serve /list."`
	FeatureHomepageEnabled  Toggle    `type:"switch" group:"Access" preset:"true" help:"Serve the pages for uploading, browsing and status."`

	FeatureShareEnabled mode `type:"setting" group:"Private links" placeholder:"MODE" preset:"off" help:"Who may make encrypted links that expire and burn: off, allowlist, wot, public or open."`
	ShareMaxTTLDays     days `type:"setting" group:"Private links" placeholder:"DAYS" preset:"7" help:"The longest that such a link may last."`

	UpstreamServers                    servers      `type:"setting" group:"Upstreams" placeholder:"URLS" help:"Servers to ask, in order, for blobs that are not here."`
	UpstreamMode                       upstreamMode `type:"setting" group:"Upstreams" placeholder:"MODE" preset:"proxy" help:"How a miss is answered: proxy, redirect or redirect_and_cache."`
	MaxUpstreamDownloadSizeMB          megabytes    `type:"setting" group:"Upstreams" placeholder:"SIZE" preset:"100" help:"The largest blob to fetch or mirror. For a larger one, readers are redirected to its source."`
	FeatureCustomUpstreamOriginEnabled hintMode     `type:"setting" group:"Upstreams" placeholder:"MODE" preset:"off" cache:"public" help:"public asks the servers and authors that a request names in origin, xs and as; wot only trusted authors' servers; off neither."`
	UpstreamAllowNets                  networks     `type:"setting" group:"Upstreams" placeholder:"CIDRS" help:"Private ranges that hints and mirrors may reach."`
	HLSMirrorConcurrency               concurrency  `type:"setting" group:"Upstreams" placeholder:"N" preset:"4" help:"How many files of a mirrored playlist are fetched at once."`

	NostrRelays                    relays        `type:"setting" group:"Relays" placeholder:"URLS" preset:"wss://purplepag.es,wss://relay.damus.io,wss://nos.lol,wss://relay.primal.net" help:"Where follow and server lists come from, or off. They are dialled only for the wot mode, for as and, if set, to heal a damaged upload."`
	WotMinFollowers                followerCount `type:"setting" group:"Relays" placeholder:"N" preset:"1" help:"How many of the listed keys' follows must follow a key for it to be trusted."`
	WotRefreshMinutes              minutes       `type:"setting" group:"Relays" placeholder:"MINUTES" preset:"240" help:"How often the web of trust is refreshed."`
	BlossomServerListCacheTTLHours hours         `type:"setting" group:"Relays" placeholder:"HOURS" preset:"24" help:"How long an author's server list is used before it is asked for again."`

	LogLevel  logLevel  `type:"setting" group:"Logging" placeholder:"LEVEL" preset:"info" help:"debug, info, warn or error."`
	LogFormat logFormat `type:"setting" group:"Logging" placeholder:"FORMAT" help:"console or json. Unset: console on a terminal, else json."`
	AccessLog Toggle    `type:"switch" group:"Logging" preset:"false" help:"Log each request, with its client's address, at any log level."`

	// namesRelays is set if NOSTR_RELAYS is the operator's choice, and not the default.
	namesRelays bool
	// protectIfOwned is set if uploads are off, and PROTECT_UPLOADS is unset.
	protectIfOwned bool
}

// complete fills in the settings whose defaults depend on others, and checks that the settings fit
// together.
func (s *Settings) complete(from Sources) (warnings []string, err error) {
	if err := s.Bucket.check(); err != nil {
		return nil, err
	}
	if len(s.AdminNpubs) == 0 {
		s.AdminNpubs = s.AllowedNpubs
	}
	if s.FeatureUploadEnabled == "" {
		if s.FeatureUploadEnabled = mode(blossom.Public); len(s.AllowedNpubs) > 0 {
			s.FeatureUploadEnabled = mode(blossom.Allowlist)
		}
	}
	if text, _ := from.Lookup("PROTECT_UPLOADS"); text == "" {
		s.ProtectUploads = Toggle(s.restrictsUploads())
		s.protectIfOwned = s.FeatureUploadEnabled == mode(blossom.Off)
	}
	relays, _ := from.Lookup("NOSTR_RELAYS")
	s.namesRelays = relays != ""
	if warnings, err = s.checkAccess(); err != nil {
		return nil, err
	}
	s.FeatureMirrorEnabled = cmp.Or(s.FeatureMirrorEnabled, s.FeatureUploadEnabled)
	if s.S3MaxTotalSize != 0 && !s.Bucket.Enabled() {
		warnings = append(warnings, "S3_MAX_TOTAL_SIZE is ignored, since there is no S3_BUCKET")
	}
	if len(s.UpstreamServers) > upstream.MaxSources {
		warnings = append(warnings, fmt.Sprintf("only the first %d of UPSTREAM_SERVERS are asked", upstream.MaxSources))
	}
	more, err := s.checkTLS()
	if warnings = append(warnings, more...); err != nil {
		return nil, err
	}
	if s.PublicURL.URL == nil && s.BindAddr.isWildcard() && len(s.AcmeDomains) == 0 {
		warnings = append(warnings, "PUBLIC_URL is not set, so blob URLs name 127.0.0.1 and work only on this machine; "+
			"set it to the address that clients use")
	}
	return warnings, nil
}

// LargestUpload returns the size in bytes of the largest upload to accept, or 0 for no limit. It is
// the lower of MAX_UPLOAD_SIZE_MB and the size of the store (or of the bucket, if there is one), so
// that a body with no length is refused as soon as it could never fit.
func (s *Settings) LargestUpload() int64 {
	total := s.MaxTotalSize
	if s.Bucket.Enabled() {
		total = s.S3MaxTotalSize
	}
	if total != 0 && (s.MaxUploadSizeMB == 0 || total < s.MaxUploadSizeMB) {
		return int64(total)
	}
	return int64(s.MaxUploadSizeMB)
}
