package shareformat

import "time"

// The request headers. The first four are Secrets.
const (
	// HeaderReceipt carries the maker's secret, from which the share's id is derived.
	HeaderReceipt = "Share-Receipt"
	// HeaderAccess carries Key.Access.
	HeaderAccess = "Share-Access"
	// HeaderProof carries DerivedKeys.Proof.
	HeaderProof = "Share-Proof"
	// HeaderTicket carries a random secret that a reader chooses, by which the server recognizes
	// the reader who claimed a download.
	HeaderTicket = "Share-Ticket"

	// HeaderLifetime is how long a new link lasts, in seconds.
	HeaderLifetime = "Share-Lifetime"
	// HeaderDownloads is how many downloads a new link allows.
	HeaderDownloads = "Share-Downloads"
	// HeaderPassphrase is "true" if a new link has a passphrase.
	HeaderPassphrase = "Share-Passphrase"
)

const (
	// MaxDownloads is the most downloads that one link may allow. It bounds the share's record,
	// which has an entry for each.
	MaxDownloads = 1000
	// ResumeWindow is how long a reader who has claimed a download may pause, and still resume it,
	// unless the link is revoked or the download reaches the server's limit on its total time.
	ResumeWindow = 5 * time.Minute
)

// State is Open, or the reason why a link is dead.
type State string

// The states. None leads back to Open.
const (
	Open    State = "open"
	Used    State = "used"
	Expired State = "expired"
	Revoked State = "revoked"
	Locked  State = "locked"
)

// Message returns a sentence that explains the state to a person.
func (s State) Message() string {
	switch s {
	case Open:
		return "this link can be opened"
	case Used:
		return "this link has been used, and cannot be opened again"
	case Expired:
		return "this link has expired"
	case Revoked:
		return "this link has been revoked"
	case Locked:
		return "this link is locked for good, after ten wrong passphrases"
	}
	return "this link cannot be opened"
}

// Status is the JSON in which a server describes a share. Times are in Unix seconds.
type Status struct {
	// URL is the link without its key.
	URL   string `json:"url"`
	State State  `json:"state"`
	// Size is that of the encrypted bytes.
	Size    int64 `json:"size"`
	Created int64 `json:"created"`
	Expires int64 `json:"expires"`
	// Ended is when the link entered its present state, or 0 while that is Open.
	Ended         int64 `json:"ended,omitempty"`
	Downloads     int   `json:"downloads"`
	DownloadsLeft int   `json:"downloads_left"`
	Passphrase    bool  `json:"passphrase"`
	TriesLeft     int   `json:"tries_left"`
	// Opened has the time of each claim. It is nil for all but the maker and admins.
	Opened []int64 `json:"opened,omitzero"`
	// Resumable tells a reader that their ticket may still download, and the maker that some
	// reader's may.
	Resumable bool `json:"resumable,omitempty"`
}
