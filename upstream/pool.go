package upstream

import (
	"net"
	"net/http"
	"sync/atomic"
	"time"
)

const (
	connectTimeout     = 5 * time.Second
	maxResponseHeaders = 64 << 10

	maxRequests        = 512
	maxRequestsPerHost = 128
)

// lane is a set of connections and limits. The operator's servers have their own,
// so that strangers can neither use it up nor reuse a connection that skipped the guard.
type pool struct {
	transport *http.Transport
	// paced is for transfers that go at one client's speed, and so may never end.
	requests, directRequests *semaphore
	// standby is the memory that takes a temp file's place when the disk has no room.
	temp, memory budget
	health       *boundedMap[*health]
}

// newLane returns a lane that dials anywhere if the guard is nil.
func newPool(g *guard, maxTempBytes int64) *pool {
	dialer := &net.Dialer{Timeout: connectTimeout}
	if g != nil {
		dialer.Control = g.checkDial
	}
	return &pool{
		transport: &http.Transport{
			DialContext:            dialer.DialContext,
			TLSHandshakeTimeout:    connectTimeout,
			MaxResponseHeaderBytes: maxResponseHeaders,
			MaxIdleConns:           maxRequests / 2,
			MaxIdleConnsPerHost:    maxRequestsPerHost / 2,
			IdleConnTimeout:        90 * time.Second,
			DisableCompression:     true,
			ForceAttemptHTTP2:      true,
			// Without pings, asking a silent source again would use the same dead connection.
			HTTP2: &http.HTTP2Config{SendPingTimeout: 3 * time.Second, PingTimeout: 10 * time.Second, MaxReceiveBufferPerStream: 2 << 20},
		},
		requests:       newSemaphore(maxRequests, maxRequestsPerHost),
		directRequests: newSemaphore(maxRequests/2, maxRequestsPerHost),
		temp:           budget{limit: maxTempBytes},
		memory:         budget{limit: maxScratchMemory},
		health:         newBoundedMap[*health](maxHealthRecords),
	}
}

// budget is a number of bytes to share. A limit of 0 is no limit.
type budget struct {
	limit int64
	used  atomic.Int64
}

func (b *budget) reserve(size int64) bool {
	if b.used.Add(size) > b.limit && b.limit > 0 {
		b.release(size)
		return false
	}
	return true
}

func (b *budget) release(size int64) { b.used.Add(-size) }
