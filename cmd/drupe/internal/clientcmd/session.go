package clientcmd

import (
	"context"
	"errors"
	"os"
	"os/signal"
	"slices"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/alecthomas/kong"

	"github.com/drupe-cache/drupe/cmd/drupe/internal/config"
	"github.com/drupe-cache/drupe/cmd/drupe/internal/console"
	"github.com/drupe-cache/drupe/internal/client"
	"github.com/drupe-cache/drupe/internal/secretkey"
	"github.com/drupe-cache/drupe/internal/signed"
)

const clientHelp = "The key is NOSTR_SECRET_KEY (nsec or hex), or else the file drupe/key in your config folder, which is made on first use.\n\n" +
	"Exit codes: 0 done, 2 bad usage, 3 not found, 4 refused, 5 hash mismatch, 6 server unreachable or busy, 130 interrupted, 1 anything else."

type clientFlags struct {
	Server serverURL `type:"setting" variable:"DRUPE_SERVER" placeholder:"URL" help:"The Blossom server, as a URL or a host. Unset: the one that drupe serve would run in this folder."`
	JSON   bool      `help:"Print a JSON object on a line for each result."`
}

// session is one run of a client command.
type session struct {
	console.Process
	// ctx ends with a signal.
	ctx     context.Context
	command *kong.Context
	from    config.Sources
	json    bool
	bar     *console.ProgressBar

	server client.Server
	client *client.Client
	// key is nil until there is one. keyErr is kept for when a key is needed.
	key    *secretkey.Key
	keyErr error
	// keyNotice is said when the key is first used.
	keyNotice string
	// lastWord is said if the command fails, or is interrupted.
	lastWord atomic.Pointer[string]
}

// runClient gives work a session, and reports its error with advice.
func runClient(command *kong.Context, p console.Process, flags config.Flags, json bool, work func(*session) error) error {
	ending := []os.Signal{os.Interrupt, syscall.SIGTERM}
	if !signal.Ignored(syscall.SIGHUP) { // as it is under nohup
		ending = append(ending, syscall.SIGHUP)
	}
	ctx, stopCatching := signal.NotifyContext(context.Background(), ending...)
	defer stopCatching()
	signal.Ignore(syscall.SIGPIPE) // a closed pipe is then an error, and temp files are still removed

	s := &session{Process: p, ctx: ctx, command: command, from: config.OpenClientSources(p, flags), json: json, bar: console.NewProgressBar(p.Stderr)}
	defer s.bar.Clear()
	err := s.findKey()
	if err == nil {
		err = work(s)
	}
	if s.client != nil {
		s.client.Close()
	}
	defer s.sayLastWord()
	if _, isUsage := errors.AsType[console.UsageError](err); err == nil || isUsage {
		return err
	}
	if _, reported := errors.AsType[console.ReportedError](err); reported {
		return err
	}
	return s.report("", err)
}

// run is runClient for a command that has a server. It needs none if it works on links, or blobs that are all given by URL.
func (f *clientFlags) run(command *kong.Context, p console.Process, flags config.Flags, work func(*session) error, blobs ...string) error {
	return runClient(command, p, flags, f.JSON, func(s *session) (err error) {
		if _, err := s.from.ApplyAll(command); err != nil {
			return console.UsageError{Err: err}
		}
		if s.server, err = s.chooseServer(f.Server); err != nil {
			refs, _ := parseRefs(needHash, blobs...)
			switch links, _ := parseLinks(blobs); {
			case len(links) > 0:
				s.server = links[0].Server
			case len(refs) == 0 || slices.ContainsFunc(refs, func(ref client.Ref) bool { return ref.URL == nil }):
				return console.UsageError{Err: err}
			default:
				s.server = refs[0].Server()
			}
		}
		s.client = client.New(client.Options{
			Server: s.server, Sign: s.sign, Proxy: proxyOf(p.Getenv), AuthorServers: s.authorServers,
			Notice: s.notice, UserAgent: "drupe/" + console.Version(),
		})
		return work(s)
	})
}

func (s *session) sign(grant signed.Grant) (string, error) {
	key, err := s.needKey()
	if err != nil {
		return "", err
	}
	return key.Sign(grant, time.Now())
}

// blocking runs what no context can end, such as a read from a terminal or a write to a full
// pipe. A signal then ends the process, so there must be nothing on disk to clean up.
func (s *session) blocking(work func() error) error {
	stop := context.AfterFunc(s.ctx, func() {
		s.notice(interrupted)
		s.sayLastWord()
		os.Exit(console.ExitInterrupted)
	})
	err := work()
	if !stop() {
		select {} // the process is ending
	}
	return err
}
