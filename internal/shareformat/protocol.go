package shareformat

import "time"

// The request headers. The first four are Secrets.
const (
	// HeaderReceipt is the maker's, and gives the share its id.
	HeaderReceipt = "Share-Receipt"
	HeaderAccess  = "Share-Access"
	HeaderProof   = "Share-Proof"
	// HeaderTicket is a reader's own choice, by which the server knows a winner again.
	HeaderTicket = "Share-Ticket"

	// HeaderLifetime is in seconds.
	HeaderLifetime   = "Share-Lifetime"
	HeaderDownloads  = "Share-Downloads"
	HeaderPassphrase = "Share-Passphrase"
)

const (
	// MaxDownloads bounds a share's record, which has a line for each.
	MaxDownloads = 1000
	// ResumeWindow is how long a winner may stay away.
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

// Words says it for people.
func (s State) Words() string {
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

// Status is what a server says of a share. Times are in Unix seconds.
type Status struct {
	// URL is the link without its key.
	URL   string `json:"url"`
	State State  `json:"state"`
	// Size is that of the encrypted bytes.
	Size    int64 `json:"size"`
	Created int64 `json:"created"`
	Expires int64 `json:"expires"`
	// Ended is when it left the state Open.
	Ended         int64 `json:"ended,omitempty"`
	Downloads     int   `json:"downloads"`
	DownloadsLeft int   `json:"downloads_left"`
	Passphrase    bool  `json:"passphrase"`
	TriesLeft     int   `json:"tries_left"`
	// Opened is nil for all but the maker and admins.
	Opened []int64 `json:"opened,omitzero"`
	// Resumable says that the ticket that was shown, or for the maker any winner, may still download.
	Resumable bool `json:"resumable,omitempty"`
}
