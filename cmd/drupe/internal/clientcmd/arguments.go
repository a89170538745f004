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

// This file parses the arguments and flag values of the client commands.

// exactPath is a path argument that keeps its bytes. In a plain string, kong would replace those
// that are not UTF-8.
type exactPath string

func (p *exactPath) Decode(ctx *kong.DecodeContext) error {
	token, err := ctx.Scan.PopValue("a path")
	*p = exactPath(token.String())
	return err
}

// lifetime is the value of --ttl. It is 0 if the flag was not given.
type lifetime time.Duration

var (
	lifetimePart = regexp.MustCompile(`([\d.]+)([smhdw])`)
	errLifetime  = errors.New("takes a time from 1s up with its unit, such as 90s, 30m, 12h, 7d, 2w or 1d12h")
)

const maxLifetime = 100 * 365 * 24 * time.Hour

// UnmarshalText parses a duration such as 90s or 1d12h, from 1 second to 100 years. It rejects
// capital letters, since 1M could be meant as a month.
func (l *lifetime) UnmarshalText(text []byte) error {
	units := map[string]time.Duration{"s": time.Second, "m": time.Minute, "h": time.Hour, "d": 24 * time.Hour, "w": 7 * 24 * time.Hour}
	var total time.Duration
	for _, part := range lifetimePart.FindAllStringSubmatch(string(text), -1) {
		duration, ok := config.ParseDuration(part[1], units[part[2]])
		if total += duration; !ok {
			return errLifetime
		}
		if total > maxLifetime {
			return errors.New("takes at most 100 years")
		}
	}
	if total < time.Second || len(lifetimePart.ReplaceAll(text, nil)) > 0 {
		return errLifetime
	}
	*l = lifetime(total)
	return nil
}

// parseRefs parses arguments that name blobs, and applies check to each. It returns a usage error
// for the first bad one, so that a command acts on none unless all are valid.
func parseRefs(check func(client.Ref) error, arguments ...string) ([]client.Ref, error) {
	refs := make([]client.Ref, len(arguments))
	for i, argument := range arguments {
		ref, err := client.ParseRef(argument)
		if link, _ := client.ParseLink(argument); link.Key != nil {
			err = errors.New("is a private link, and a blob is wanted here")
		} else if err == nil {
			err = check(ref)
		}
		if refs[i] = ref; err == nil {
			continue
		}
		if strings.TrimSpace(argument) == "" {
			err = errors.New("is empty; give a URL, a SHA-256 or a blossom: URI")
		}
		return nil, console.UsageError{Err: fmt.Errorf("%s %w", describeArgument(i, len(arguments), "the blob given"), err)}
	}
	return refs, nil
}

// describeArgument returns "argument N" for the argument at index i, or ifAlone if there is only
// one. Errors use it in place of the argument's text, which may be a secret in the wrong place.
func describeArgument(i, count int, ifAlone string) string {
	if count == 1 {
		return ifAlone
	}
	return fmt.Sprint("argument ", i+1)
}

// requireHash is a check for parseRefs that rejects a URL with no SHA-256 in it.
func requireHash(ref client.Ref) error {
	if ref.Hash == "" {
		return errors.New("is a URL with no SHA-256 in it, so it names no blob; drupe mirror URL makes a blob of any file on the web")
	}
	return nil
}
