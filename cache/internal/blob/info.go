package blob

import "time"

// Info describes a blob.
type Info struct {
	Hash Hash
	Size int64
	Type string
	// Stored and Expires are those of one uploader's claim in what a commit returns and in an
	// owner's list. Elsewhere they are those of the blob as a whole.
	Stored time.Time
	// Expires is zero unless an expiry was asked for. It is never after Ends.
	Expires time.Time
	// Ends is when expiry or age will remove the blob, or zero if neither will.
	Ends time.Time
}

// Info describes the blob with the times of one claim, under an age limit of maxAge.
func (r *Record) Info(c StoredClaim, maxAge time.Duration) Info {
	info := Info{
		Hash:   r.Hash,
		Size:   r.Files[0].Size,
		Type:   r.MediaType,
		Stored: time.Unix(0, c.Made),
		Ends:   r.expiresAt(maxAge),
	}
	if c.Expiry != 0 {
		info.Expires = time.Unix(c.Expiry, 0)
		if !info.Ends.IsZero() && info.Ends.Before(info.Expires) {
			info.Expires = info.Ends
		}
	}
	return info
}
