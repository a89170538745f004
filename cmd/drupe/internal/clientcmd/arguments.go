package clientcmd

import (
	"errors"
	"fmt"
	"regexp"
	"strings"
	"time"

	"github.com/alecthomas/kong"

	"github.com/drupe-cache/drupe/cmd/drupe/internal/config"
	"github.com/drupe-cache/drupe/cmd/drupe/internal/console"
	"github.com/drupe-cache/drupe/internal/client"
)

// The values that client commands take.

// exactPath keeps a name that is not UTF-8, which kong would mend in a string.
type exactPath string

func (p *exactPath) Decode(ctx *kong.DecodeContext) error {
	token, err := ctx.Scan.PopValue("a path")
	*p = exactPath(token.String())
	return err
}

// lifetime is 0 if it was not given.
type lifetime time.Duration

var (
	lifetimePart = regexp.MustCompile(`([\d.]+)([smhdw])`)
	errLifetime  = errors.New("takes a time from 1s up with its unit, such as 90s, 30m, 12h, 7d, 2w or 1d12h")
)

const longestLifetime = 100 * 365 * 24 * time.Hour

// UnmarshalText has no capital letters, since 1M could be meant as a month.
func (l *lifetime) UnmarshalText(text []byte) error {
	units := map[string]time.Duration{"s": time.Second, "m": time.Minute, "h": time.Hour, "d": 24 * time.Hour, "w": 7 * 24 * time.Hour}
	var total time.Duration
	for _, part := range lifetimePart.FindAllStringSubmatch(string(text), -1) {
		duration, ok := config.ParseDuration(part[1], units[part[2]])
		if total += duration; !ok {
			return errLifetime
		}
		if total > longestLifetime {
			return errors.New("takes at most 100 years")
		}
	}
	if total < time.Second || len(lifetimePart.ReplaceAll(text, nil)) > 0 {
		return errLifetime
	}
	*l = lifetime(total)
	return nil
}

// parseRefs checks every argument before anything is done to the first. need says what is wrong with one, if anything.
func parseRefs(need func(client.Ref) error, arguments ...string) ([]client.Ref, error) {
	refs := make([]client.Ref, len(arguments))
	for i, argument := range arguments {
		ref, err := client.ParseRef(argument)
		if link, _ := client.ParseLink(argument); link.Key != nil {
			err = errors.New("is a private link, and a blob is wanted here")
		} else if err == nil {
			err = need(ref)
		}
		if refs[i] = ref; err == nil {
			continue
		}
		if strings.TrimSpace(argument) == "" {
			err = errors.New("is empty; give a URL, a SHA-256 or a blossom: URI")
		}
		return nil, console.UsageError{Err: fmt.Errorf("%s %w", nameArgument(i, len(arguments), "the blob given"), err)}
	}
	return refs, nil
}

// nameArgument stands in for an argument's text, which may be a secret in the wrong place.
func nameArgument(i, count int, ifAlone string) string {
	if count == 1 {
		return ifAlone
	}
	return fmt.Sprint("argument ", i+1)
}

func needHash(ref client.Ref) error {
	if ref.Hash == "" {
		return errors.New("is a URL with no SHA-256 in it, so it names no blob; drupe mirror URL makes a blob of any file on the web")
	}
	return nil
}
