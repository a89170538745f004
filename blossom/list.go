package blossom

import (
	"fmt"
	"math"
	"net/url"
	"strconv"
	"strings"
	"time"

	"github.com/gofiber/fiber/v2"

	"github.com/drupe-cache/drupe/blossom/internal/auth"
	"github.com/drupe-cache/drupe/blossom/internal/httperr"
	"github.com/drupe-cache/drupe/blossom/internal/httpparse"
	"github.com/drupe-cache/drupe/cache"
)

// maxListLength is the most blobs in one page of a list, and also the default.
const maxListLength = 10000

// list answers GET /list and GET /list/:pubkey with a page of descriptors. If more follow, a Link
// header names the next page.
func (s *Server) list(c *fiber.Ctx) error {
	if s.options.DisableList {
		return httperr.New(fiber.StatusNotFound, "listing is turned off on this server")
	}
	if err := s.limitRate(c.Context()); err != nil {
		return err
	}
	if s.options.LocalCache && s.isCrossSite(c) {
		return httperr.New(fiber.StatusForbidden, "a local cache does not show its list to other sites")
	}
	query, err := parseListQuery(c)
	if err != nil {
		return err
	}
	page, more, err := s.store.List(query)
	if err != nil {
		return err
	}
	descriptors := make([]descriptor, len(page))
	for i, info := range page {
		descriptors[i] = s.describe(info)
	}
	if more {
		c.Set(fiber.HeaderLink, fmt.Sprintf(`<%s>; rel="next"`, s.nextPageURL(query, page[len(page)-1])))
	}
	return sendUncachedJSON(c, descriptors)
}

// isCrossSite reports whether the request may come from a web page of another site. It checks
// Origin, and also Host, which gives away a site that has pointed its own name at this machine.
func (s *Server) isCrossSite(c *fiber.Ctx) bool {
	host, public := string(c.Request().Host()), s.options.PublicURL
	if name := auth.HostOf(host); !auth.IsLoopback(name) && !auth.SameHost(name, public.Hostname()) {
		return true
	}
	origin := c.Get(fiber.HeaderOrigin)
	_, site, _ := strings.Cut(origin, "://")
	return origin != "" && !strings.EqualFold(site, host) && !strings.EqualFold(site, public.Host)
}

// parseListQuery parses the owner and the query of a list request. Its errors are 400s.
func parseListQuery(c *fiber.Ctx) (query cache.Query, err error) {
	if text := c.Params("pubkey"); text != "" {
		key, err := parseKey(text)
		if err != nil {
			return query, err
		}
		query.Owner = &key
	}
	if text := c.Query("cursor"); text != "" {
		h, ok := cache.ParseHash(text)
		if !ok {
			return query, httperr.New(fiber.StatusBadRequest, "cursor must be the SHA-256 of the last blob of the page before")
		}
		query.After = &h
	}
	if text := c.Query("cursor_ns"); text != "" {
		nanoseconds, ok := httpparse.Decimal(text, math.MaxInt64)
		if !ok || query.After == nil {
			return query, httperr.New(fiber.StatusBadRequest, "cursor_ns must come with its cursor, as the Link header gives them")
		}
		query.AfterStored = time.Unix(0, nanoseconds)
	}
	if query.Since, err = timeParameter(c, "since"); err != nil {
		return query, err
	}
	if query.Until, err = timeParameter(c, "until"); err != nil {
		return query, err
	}
	query.Limit = maxListLength
	if text := c.Query("limit"); text != "" {
		limit, ok := httpparse.Decimal(text, maxListLength)
		if !ok || limit == 0 {
			return query, httperr.New(fiber.StatusBadRequest, "limit must be a whole number from 1 up")
		}
		query.Limit = int(limit)
	}
	return query, nil
}

// timeParameter parses a query parameter in Unix seconds. It returns the zero time if the parameter
// is absent.
func timeParameter(c *fiber.Ctx, name string) (time.Time, error) {
	text := c.Query(name)
	if text == "" {
		return time.Time{}, nil
	}
	seconds, ok := httpparse.Decimal(text, httpparse.MaxUnixTime)
	if !ok {
		return time.Time{}, httperr.New(fiber.StatusBadRequest, "%s must be a time in Unix seconds", name)
	}
	return time.Unix(seconds, 0), nil
}

// nextPageURL returns the URL of the page that follows the entry last. It gives that entry's exact
// time too, so that the link holds whatever becomes of the blob, and across a restart.
func (s *Server) nextPageURL(query cache.Query, last cache.Info) string {
	parameters := url.Values{
		"cursor": {last.Hash.String()}, "cursor_ns": {strconv.FormatInt(last.Stored.UnixNano(), 10)}, "limit": {strconv.Itoa(query.Limit)},
	}
	for name, bound := range map[string]time.Time{"since": query.Since, "until": query.Until} {
		if !bound.IsZero() {
			parameters.Set(name, strconv.FormatInt(bound.Unix(), 10))
		}
	}
	path := "/list"
	if query.Owner != nil {
		path += fmt.Sprintf("/%x", query.Owner[:])
	}
	return s.baseURL + path + "?" + parameters.Encode()
}
