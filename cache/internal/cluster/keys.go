package cluster

import (
	"cmp"
	"crypto/rand"
	"encoding/base64"
	"encoding/hex"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/drupe-cache/drupe/cache/internal/blob"
	"github.com/drupe-cache/drupe/cache/internal/disk"
	"github.com/drupe-cache/drupe/internal/hex32"
	"github.com/drupe-cache/drupe/internal/media"
)

// The names in a bucket. docs/s3.md describes them. A node ignores a name that it does not know; any
// other change to them needs a new bucketFormat and a migration.

const (
	bucketFormat = 1

	formatKey      = disk.StateDir + "/format"
	identityPrefix = disk.StateDir + "/id/"
	metadataPrefix = disk.StateDir + "/claims/"
	journalPrefix  = disk.StateDir + "/journal/"
	limitsPrefix   = disk.StateDir + "/limits/"
	// sharesPrefix belongs to package share.
	sharesPrefix = disk.StateDir + "/shares/"

	anonymousName = "anonymous"
	verbRemoving  = "removing"
	verbWriting   = "writing"
	// maxTypeInKey bounds the media type in a claim's name, to keep that within the 255 bytes
	// of an S3 server that keeps objects as files.
	maxTypeInKey = 114
)

// blobObject is an object in the bucket that holds a blob's bytes.
type blobObject struct {
	blob.File
	modified time.Time
}

// metadataDir returns the key prefix of a blob's claims and markers. Each of those is an
// empty object whose name says everything, so that one listing reads them all. No name is
// ever written again.
func metadataDir(h blob.Hash) string { return metadataPrefix + blob.Path(h, "") + "/" }

// parseMetadataKey splits the key of a claim or marker into its blob's hash and its name.
// It returns false for a key that is under no blob's metadataDir.
func parseMetadataKey(key string) (h blob.Hash, name string, ok bool) {
	slash := strings.LastIndexByte(key, '/')
	h, s, ok := blob.ParsePath(strings.TrimPrefix(key[:max(slash, 0)], metadataPrefix))
	return h, key[slash+1:], ok && s == ""
}

// claimKey is a claim as its object's name records it, with the media type that the blob
// had once the claim was made.
type claimKey struct {
	blob.StoredClaim
	mediaType string
}

// newClaimKey joins a claim and a media type. A type that is too long for the name loses
// its parameters or, failing that, becomes unknown.
func newClaimKey(c blob.StoredClaim, mediaType string) claimKey {
	for _, fitting := range []string{mediaType, media.Essence(mediaType)} {
		if len(fitting) <= maxTypeInKey {
			return claimKey{c, fitting}
		}
	}
	return claimKey{c, media.UnknownType}
}

// name returns the name of the claim's object, within its blob's metadataDir.
func (c claimKey) name() string {
	owner := anonymousName
	if c.Owner != (blob.Owner{}) {
		owner = hex.EncodeToString(c.Owner[:])
	}
	return fmt.Sprintf("%s_%d_%d_%s", owner, c.Made, c.Expiry, base64.RawURLEncoding.EncodeToString([]byte(c.mediaType)))
}

// parseClaimKey is the reverse of claimKey.name. It returns false for any name that Drupe
// would not have written.
func parseClaimKey(name string) (c claimKey, ok bool) {
	fields := strings.SplitN(name, "_", 4)
	if len(fields) < 4 {
		return c, false
	}
	c.Owner, _ = hex32.ParseLower(fields[0])
	c.Made, _ = strconv.ParseInt(fields[1], 10, 64)
	c.Expiry, _ = strconv.ParseInt(fields[2], 10, 64)
	declared, _ := base64.RawURLEncoding.DecodeString(fields[3])
	c.mediaType = string(declared)
	// The type will be in a header, so it must be as clean as one that we would write.
	clean := c.mediaType == cmp.Or(media.SpecificType(c.mediaType), media.UnknownType)
	return c, clean && c.Made >= 0 && c.Expiry >= 0 && c.Expiry <= blob.MaxExpiry && c.name() == name
}

// compareClaimKeys orders claims by when they were made, and then by name.
func compareClaimKeys(a, b claimKey) int {
	if a.Made != b.Made {
		return cmp.Compare(a.Made, b.Made)
	}
	return cmp.Compare(a.name(), b.name())
}

// replaces reports whether c is a later claim of the same owner, which makes other
// needless. An anonymous claim replaces another only if it lasts at least as long.
func (c claimKey) replaces(other claimKey) bool {
	return c.Owner == other.Owner && compareClaimKeys(c, other) > 0 && (c.Owner != blob.Owner{} || expiresNoEarlier(c.Expiry, other.Expiry))
}

// expiresNoEarlier reports whether expiry is at or after other, where 0 means never.
func expiresNoEarlier(expiry, other int64) bool { return blob.LaterExpiry(expiry, other) == expiry }

// marker is an empty object which says that a node may be about to delete, or to write, one
// of a blob's objects.
type marker struct {
	// verb is verbRemoving or verbWriting. id is random, so that each operation deletes only
	// its own markers.
	verb, id string
	object   blob.Suffix
	modified time.Time
}

func newMarker(verb string, object blob.Suffix) marker {
	return marker{verb: verb, id: rand.Text(), object: object}
}

// name returns the name of the marker's object, within its blob's metadataDir.
func (m marker) name() string { return m.verb + "_" + m.id + "_" + string(m.object) }

// parseMarker is the reverse of marker.name. It returns false for any other name.
func parseMarker(name string, modified time.Time) (marker, bool) {
	fields := strings.SplitN(name, "_", 3)
	if len(fields) < 3 || fields[0] != verbRemoving && fields[0] != verbWriting {
		return marker{}, false
	}
	return marker{fields[0], fields[1], blob.Suffix(fields[2]), modified}, true
}

// trashMarker is an empty object which says that a blob is in the trash. Its times are in Unix
// nanoseconds.
type trashMarker struct {
	// since is when the blob went there, and stored the blob's stored time then.
	since, stored int64
}

const trashMarkerFormat = "trashed_%d_%d"

// name returns the name of the marker's object, within its blob's metadataDir.
func (m trashMarker) name() string { return fmt.Sprintf(trashMarkerFormat, m.since, m.stored) }

// parseTrashMarker is the reverse of trashMarker.name. It returns false for any other name.
func parseTrashMarker(name string) (m trashMarker, ok bool) {
	_, err := fmt.Sscanf(name, trashMarkerFormat, &m.since, &m.stored)
	return m, err == nil && m.since >= 0 && m.name() == name
}

// covers reports whether the marker holds for a blob, which it does until a later upload.
func (m trashMarker) covers(r *blob.Record) bool { return r.Stored <= m.stored }
