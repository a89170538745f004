package config

import (
	"errors"
	"fmt"
	"slices"

	"github.com/drupe-cache/drupe/blossom"
	"github.com/drupe-cache/drupe/cache"
)

// This file checks that the access settings fit together.

// feature is one of the FEATURE_ settings that take an access mode.
type feature struct {
	name string
	mode blossom.Mode
	// storeVerb names the action in warnings, such as "upload". It is empty for a feature that lets
	// no one store data.
	storeVerb string
}

func (s *Settings) features() []feature {
	return []feature{
		{"FEATURE_UPLOAD_ENABLED", blossom.Mode(s.FeatureUploadEnabled), "upload"},
		{"FEATURE_MIRROR_ENABLED", blossom.Mode(s.FeatureMirrorEnabled), "mirror"},
		{"FEATURE_SHARE_ENABLED", blossom.Mode(s.FeatureShareEnabled), "store shares"},
		{"FEATURE_REPORT_ENABLED", blossom.Mode(s.FeatureReportEnabled), ""},
		{"FEATURE_CUSTOM_UPSTREAM_ORIGIN_ENABLED", blossom.Mode(s.FeatureCustomUpstreamOriginEnabled), ""},
	}
}

// checkAccess checks the access modes against the key lists, the quota and the relays.
// Contradictions are errors, and likely oversights are warnings.
func (s *Settings) checkAccess() (warnings []string, err error) {
	listed := len(s.AllowedNpubs) > 0
	for _, f := range s.features() {
		if !listed && (f.mode == blossom.Allowlist || f.mode == blossom.WebOfTrust) {
			return nil, fmt.Errorf("%s is %s, but ALLOWED_NPUBS lists no keys", f.name, f.mode)
		}
		if listed && f.storeVerb != "" && (f.mode == blossom.Public || f.mode == blossom.Open) {
			warnings = append(warnings, fmt.Sprintf("%s is %s, so anyone may %s although ALLOWED_NPUBS is set; "+
				"use allowlist to admit only those keys", f.name, f.mode, f.storeVerb))
		}
	}
	if blossom.Mode(s.FeatureReportEnabled) != blossom.Off && len(s.AdminNpubs) == 0 {
		warnings = append(warnings, "FEATURE_REPORT_ENABLED is on, but no one can read reports or act on them until ADMIN_NPUBS is set")
	}
	more, err := s.checkQuota()
	return slices.Concat(warnings, s.checkProtection(), more), errors.Join(err, s.checkRelays())
}

// restrictsUploads reports whether only the listed keys, or their web of trust, may upload.
func (s *Settings) restrictsUploads() bool {
	upload := blossom.Mode(s.FeatureUploadEnabled)
	return upload == blossom.Allowlist || upload == blossom.WebOfTrust
}

// ListedOwners returns the owners whose uploads PROTECT_UPLOADS evicts last: the allow list and,
// where strangers cannot upload, the zero Owner. A blob with no known owner is then likely to be the
// operator's, adopted from a folder or uploaded while ownership was off.
func (s *Settings) ListedOwners() []cache.Owner {
	if s.restrictsUploads() {
		return slices.Concat(s.AllowedNpubs, keys{{}})
	}
	return s.AllowedNpubs
}

// ProtectsIfOwned reports whether uploads are to be protected if the folder has any with a known
// owner. A server that takes no uploads has those only from when it took them.
func (s *Settings) ProtectsIfOwned() bool { return s.protectIfOwned }

// checkProtection warns if PROTECT_UPLOADS cannot tell the listed keys' blobs from strangers',
// because both are stored with no owner.
func (s *Settings) checkProtection() (warnings []string) {
	if !bool(s.ProtectUploads) || len(s.AllowedNpubs) == 0 {
		return nil
	}
	admitsAnyone := func(m mode) bool { return m == mode(blossom.Public) || m == mode(blossom.Open) }
	switch {
	case !bool(s.FeatureOwnershipEnabled) && (admitsAnyone(s.FeatureUploadEnabled) || admitsAnyone(s.FeatureMirrorEnabled)):
		return []string{"with FEATURE_OWNERSHIP_ENABLED=false, PROTECT_UPLOADS cannot tell the listed keys' uploads from strangers'"}
	case s.restrictsUploads() && s.FeatureMirrorEnabled == mode(blossom.Open):
		return []string{"FEATURE_MIRROR_ENABLED is open, and PROTECT_UPLOADS keeps unsigned mirrors as if they were the listed keys' uploads"}
	}
	return nil
}

// checkQuota warns of each way in which other settings let users evade MAX_USER_SIZE_MB. It fails
// if the quota is set while owners are not recorded.
func (s *Settings) checkQuota() (warnings []string, err error) {
	if s.MaxUserSizeMB == 0 {
		return nil, nil
	}
	if !s.FeatureOwnershipEnabled {
		return nil, errors.New("MAX_USER_SIZE_MB is set, but with FEATURE_OWNERSHIP_ENABLED=false no one's blobs can be counted")
	}
	for _, f := range s.features() {
		if f.storeVerb != "" && f.mode == blossom.Open {
			warnings = append(warnings, f.name+" is open, and MAX_USER_SIZE_MB cannot count what comes unsigned")
		}
	}
	if s.MaxTotalSize != 0 && s.MaxUserSizeMB >= s.MaxTotalSize {
		warnings = append(warnings, "MAX_USER_SIZE_MB is not below MAX_TOTAL_SIZE, so one key can still push out everyone's blobs")
	}
	if fetches := len(s.UpstreamServers) > 0 || blossom.Mode(s.FeatureCustomUpstreamOriginEnabled) != blossom.Off; fetches && !bool(s.ProtectUploads) {
		warnings = append(warnings, "cached copies count toward no one's MAX_USER_SIZE_MB, and can push out uploads; set PROTECT_UPLOADS=true")
	}
	return warnings, nil
}

// NeedsTrust reports whether any feature uses the wot mode, and so needs the web of trust.
func (s *Settings) NeedsTrust() bool {
	return slices.ContainsFunc(s.features(), func(f feature) bool { return f.mode == blossom.WebOfTrust })
}

// NeedsServerLists reports whether authors' server lists are to be looked up: for hints, or for
// healing if the operator has named the relays. Healing alone never dials the default relays, which
// would learn of a server whose operator has not chosen them.
func (s *Settings) NeedsServerLists() bool {
	return (blossom.Mode(s.FeatureCustomUpstreamOriginEnabled) != blossom.Off || s.namesRelays) && len(s.NostrRelays) > 0
}

// checkRelays fails if the wot mode is used while the relays are off.
func (s *Settings) checkRelays() error {
	if s.NeedsTrust() && len(s.NostrRelays) == 0 {
		return errors.New("NOSTR_RELAYS is off, but the wot mode needs relays to get follow lists from")
	}
	return nil
}
