package blossom

import (
	"github.com/gofiber/fiber/v2"

	"github.com/drupe-cache/drupe/wot"
)

type trustPage struct {
	Pubkey    string     `json:"pubkey"`
	Mode      Mode       `json:"mode"`
	MayUpload bool       `json:"may_upload"`
	Reason    wot.Reason `json:"reason"`
	Message   string     `json:"message"`
	// These two are there when the web of trust was asked.
	Followers    *int `json:"followers,omitempty"`
	MinFollowers int  `json:"min_followers,omitempty"`
}

// describeTrust gives the verdict that an upload by a key would get.
func (s *Server) describeTrust(c *fiber.Ctx) error {
	key, err := parseKey(c.Params("key"))
	if err != nil {
		return err
	}
	v := s.judge(key, s.options.Upload)
	page := trustPage{
		Pubkey: hexOfKey(key), Mode: s.options.Upload, MayUpload: v.admits(),
		Reason: v.Reason, Message: "this key " + v.why(), MinFollowers: v.Needed,
	}
	if v.Needed > 0 {
		page.Followers = &v.Followers
	}
	if v.Reason == wot.Pending {
		setRetryAfter(&c.Response().Header, retryAfter)
	}
	return sendFresh(c, page)
}
