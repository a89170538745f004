package blossom

import (
	"github.com/gofiber/fiber/v2"

	"github.com/drupe-cache/drupe/wot"
)

// trustResponse is the JSON of GET /_trust/:key.
type trustResponse struct {
	Pubkey    string     `json:"pubkey"`
	Mode      Mode       `json:"mode"`
	MayUpload bool       `json:"may_upload"`
	Reason    wot.Reason `json:"reason"`
	Message   string     `json:"message"`
	// Followers and MinFollowers are set only if the web of trust was asked.
	Followers    *int `json:"followers,omitempty"`
	MinFollowers int  `json:"min_followers,omitempty"`
}

// describeTrust answers GET /_trust/:key with whether the key may upload, and why.
func (s *Server) describeTrust(c *fiber.Ctx) error {
	key, err := parseKey(c.Params("key"))
	if err != nil {
		return err
	}
	access := s.checkAccess(key, s.options.Upload)
	response := trustResponse{
		Pubkey: hexOfKey(key), Mode: s.options.Upload, MayUpload: access.allowed(),
		Reason: access.Reason, Message: "this key " + access.explain(), MinFollowers: access.Needed,
	}
	if access.Needed > 0 {
		response.Followers = &access.Followers
	}
	if access.Reason == wot.Pending {
		setRetryAfter(&c.Response().Header, defaultRetryAfter)
	}
	return sendUncachedJSON(c, response)
}
