package blossom

import (
	"github.com/gofiber/fiber/v2"

	"github.com/drupe-cache/drupe/blossom/internal/httperr"
	"github.com/drupe-cache/drupe/upstream"
	"github.com/drupe-cache/drupe/wot"
)

// hintMode is Off for the modes that need a signature, since reads have none.
func (s *Server) hintMode() Mode {
	if mode := s.options.Hints; s.options.Upstream != nil && (mode == Public || mode == WebOfTrust) {
		return mode
	}
	return Off
}

func (s *Server) fetchesMisses() bool {
	return s.hintMode() != Off || s.options.Upstream != nil && len(s.options.Upstream.Status().Servers) > 0
}

// admitHints leaves in a request only the hints that may be followed, and says if it has dropped them all.
func (s *Server) admitHints(request *upstream.Request) (ignored bool, err error) {
	mode := s.hintMode()
	if mode == Public || len(request.Hints)+len(request.Authors) == 0 {
		return false, nil
	}
	// Anyone can write a trusted author's key, so that vouches only for the servers in their signed list.
	named := request.Authors
	if request.Hints, request.Authors = nil, nil; mode == Off {
		return true, nil
	}
	err = httperr.New(fiber.StatusForbidden, "this server follows hints only for authors whom it trusts; name the author with as=<key>")
	for i, author := range named {
		switch v := s.judge(author, mode); {
		case v.admits():
			request.Authors = append(request.Authors, author)
		case i == 0 || v.Reason == wot.Pending:
			err = v.refusal("the author named in as")
		}
	}
	if len(request.Authors) > 0 {
		return false, nil
	}
	return false, err
}
