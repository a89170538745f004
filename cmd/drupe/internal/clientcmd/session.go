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

// clientHelp ends the --help text of every client command.
const clientHelp = "The key is NOSTR_SECRET_KEY (nsec or hex), or else the file drupe/key in your config folder, which is made on first use.\n\n" +
	"Exit codes: 0 done, 2 bad usage, 3 not found, 4 refused, 5 hash mismatch, 6 server unreachable or busy, 130 interrupted, 1 anything else."

// clientFlags are the flags of every client command that has a server.
type clientFlags struct {
	Server serverURL `type:"setting" variable:"DRUPE_SERVER" placeholder:"URL" help:"The Blossom server, as a URL or a host. Unset: the one that drupe serve would run in this folder."`
	JSON   bool      `help:"Print a JSON object on a line for each result."`
}

// session holds the state of one run of a client command.
type session struct {
	console.Process
	// ctx is cancelled by a signal.
	ctx     context.Context
	command *kong.Context
	sources config.Sources
	json    bool
	bar     *console.ProgressBar

	server client.Server
	client *client.Client
	// key is nil until a key is read or created. keyErr is returned only when a key is needed.
	key    *secretkey.Key
	keyErr error
	// keyNotice is a warning to print when the key is first used.
	keyNotice string
	// exitMessage is printed when the command ends or is interrupted. Success clears it.
	exitMessage atomic.Pointer[string]
}

// runClient sets up a session with signal handling and the key, and calls work. It prints work's
// error with advice, unless that is a usage error or has been reported already.
func runClient(command *kong.Context, p console.Process, flags config.Flags, json bool, work func(*session) error) error {
	signals := []os.Signal{os.Interrupt, syscall.SIGTERM}
	if !signal.Ignored(syscall.SIGHUP) { // as it is under nohup
		signals = append(signals, syscall.SIGHUP)
	}
	ctx, stopSignals := signal.NotifyContext(context.Background(), signals...)
	defer stopSignals()
	signal.Ignore(syscall.SIGPIPE) // a closed pipe is then an error, and temp files are still removed

	s := &session{Process: p, ctx: ctx, command: command, sources: config.OpenClientSources(p, flags), json: json, bar: console.NewProgressBar(p.Stderr)}
	defer s.bar.Clear()
	err := s.loadKey()
	if err == nil {
		err = work(s)
	}
	if s.client != nil {
		s.client.Close()
	}
	defer s.printExitMessage()
	if _, isUsage := errors.AsType[console.UsageError](err); err == nil || isUsage {
		return err
	}
	if _, reported := errors.AsType[console.ReportedError](err); reported {
		return err
	}
	return s.reportError("", err)
}

// run calls work through runClient, after it has chosen the session's server and created its
// client. blobs are the arguments that may name their own servers: if they are all links or all
// URLs, an error in the local server's settings is ignored.
func (f *clientFlags) run(command *kong.Context, p console.Process, flags config.Flags, work func(*session) error, blobs ...string) error {
	return runClient(command, p, flags, f.JSON, func(s *session) (err error) {
		if _, err := s.sources.ApplyAll(command); err != nil {
			return console.UsageError{Err: err}
		}
		if s.server, err = s.chooseServer(f.Server); err != nil {
			refs, _ := parseRefs(requireHash, blobs...)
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

// sign returns an Authorization value for the grant, and creates a key if there is none.
func (s *session) sign(grant signed.Grant) (string, error) {
	key, err := s.requireKey()
	if err != nil {
		return "", err
	}
	return key.Sign(grant, time.Now())
}

// runBlocking runs work that no context can cancel, such as a read from a terminal or a write to a
// full pipe. A signal meanwhile exits the process, so there must be nothing on disk to clean up.
func (s *session) runBlocking(work func() error) error {
	stop := context.AfterFunc(s.ctx, func() {
		s.notice(interrupted)
		s.printExitMessage()
		os.Exit(console.ExitInterrupted)
	})
	err := work()
	if !stop() {
		select {} // the process is ending
	}
	return err
}
