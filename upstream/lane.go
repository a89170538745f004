package upstream

import (
	"context"
	"net"
	"net/http"
	"sync"
	"sync/atomic"
	"time"
)

const (
	connectTimeout     = 5 * time.Second
	maxResponseHeaders = 64 << 10

	maxTurns        = 512
	maxTurnsPerHost = 128
	// maxWaitingPerHost also counts those that have their turn.
	maxWaitingPerHost = 4096
)

// lane is a set of connections and limits. The operator's servers have their own,
// so that strangers can neither use it up nor reuse a connection that skipped the guard.
type lane struct {
	transport *http.Transport
	// paced is for transfers that go at one client's speed, and so may never end.
	turns, paced *turns
	// standby is the memory that takes a temp file's place when the disk has no room.
	temp, standby budget
	health        *table[*health]
}

// newLane returns a lane that dials anywhere if the guard is nil.
func newLane(g *guard, maxTempBytes int64) *lane {
	dialer := &net.Dialer{Timeout: connectTimeout}
	if g != nil {
		dialer.Control = g.checkDial
	}
	return &lane{
		transport: &http.Transport{
			DialContext:            dialer.DialContext,
			TLSHandshakeTimeout:    connectTimeout,
			MaxResponseHeaderBytes: maxResponseHeaders,
			MaxIdleConns:           maxTurns / 2,
			MaxIdleConnsPerHost:    maxTurnsPerHost / 2,
			IdleConnTimeout:        90 * time.Second,
			DisableCompression:     true,
			ForceAttemptHTTP2:      true,
			// Without pings, asking a silent source again would use the same dead connection.
			HTTP2: &http.HTTP2Config{SendPingTimeout: 3 * time.Second, PingTimeout: 10 * time.Second, MaxReceiveBufferPerStream: 2 << 20},
		},
		turns:   newTurns(maxTurns, maxTurnsPerHost),
		paced:   newTurns(maxTurns/2, maxTurnsPerHost),
		temp:    budget{limit: maxTempBytes},
		standby: budget{limit: maxStandbyBytes},
		health:  newTable[*health](maxHealthRecords),
	}
}

// turns bounds the requests under way, and keeps one slow host from taking them all.
type turns struct {
	all     chan struct{}
	perHost int

	mu    sync.Mutex // guards hosts, and each one's users
	hosts map[string]*hostTurns
}

type hostTurns struct {
	taken chan struct{}
	users int
}

func newTurns(total, perHost int) *turns {
	return &turns{all: make(chan struct{}, total), perHost: perHost, hosts: map[string]*hostTurns{}}
}

// take waits for a turn, and gives ErrBusy if that takes too long or too many wait.
func (t *turns) take(ctx context.Context, host string, patience time.Duration) (release func(), err error) {
	h := t.enter(host)
	if h == nil {
		return nil, ErrBusy
	}
	ctx, cancel := context.WithTimeoutCause(ctx, patience, ErrBusy)
	defer cancel()
	if err = acquire(ctx, h.taken); err == nil {
		if err = acquire(ctx, t.all); err != nil {
			<-h.taken
		}
	}
	if err != nil {
		t.leave(host)
		return nil, err
	}
	return sync.OnceFunc(func() {
		<-t.all
		<-h.taken
		t.leave(host)
	}), nil
}

func (t *turns) enter(host string) *hostTurns {
	t.mu.Lock()
	defer t.mu.Unlock()
	h := t.hosts[host]
	if h == nil {
		h = &hostTurns{taken: make(chan struct{}, t.perHost)}
		t.hosts[host] = h
	}
	if h.users == maxWaitingPerHost {
		return nil
	}
	h.users++
	return h
}

func (t *turns) leave(host string) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.hosts[host].users--; t.hosts[host].users == 0 {
		delete(t.hosts, host)
	}
}

func acquire(ctx context.Context, slots chan<- struct{}) error {
	select {
	case slots <- struct{}{}:
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

// budget is a number of bytes to share. A limit of 0 is no limit.
type budget struct {
	limit int64
	used  atomic.Int64
}

func (b *budget) take(size int64) bool {
	if b.used.Add(size) > b.limit && b.limit > 0 {
		b.give(size)
		return false
	}
	return true
}

func (b *budget) give(size int64) { b.used.Add(-size) }
