package upstream

import (
	"net"
	"net/http"
	"time"

	"github.com/drupe-cache/drupe/upstream/internal/firstconn"
	"github.com/drupe-cache/drupe/upstream/internal/limit"
)

const (
	connectTimeout     = 5 * time.Second
	maxResponseHeaders = 64 << 10

	maxRequests        = 512
	maxRequestsPerHost = 128
)

// pool is the connections, limits and health records for one class of sources. The
// operator's servers have a pool of their own, so that strangers' servers can neither use
// up that pool's limits nor reuse a connection that skipped the address guard.
type pool struct {
	transport *http.Transport
	firstConn firstconn.Gate
	// requests and directRequests limit the requests under way. Direct fetches have their
	// own limit, since they go at one client's speed and so may never end.
	requests, directRequests *limit.Semaphore
	// temp limits the bytes in temp files, and memory those of small blobs, which are held in memory.
	temp, memory limit.Budget
	health       *boundedMap[*health]
}

// newPool returns a pool whose connections are checked by g. With a nil guard it dials any
// address. A guarded pool is divided among clients, and so allows twice the requests.
func newPool(g *guard, maxTempBytes int64) *pool {
	dialer := &net.Dialer{Timeout: connectTimeout}
	total, perHost := maxRequests, maxRequestsPerHost
	if g != nil {
		dialer.Control = g.checkDial
		total, perHost = 2*total, 2*perHost // a client alone gets half
	}
	return &pool{
		transport: &http.Transport{
			DialContext:            dialer.DialContext,
			TLSHandshakeTimeout:    connectTimeout,
			MaxResponseHeaderBytes: maxResponseHeaders,
			MaxIdleConns:           maxRequests / 2,
			MaxIdleConnsPerHost:    maxRequestsPerHost / 2,
			IdleConnTimeout:        90 * time.Second,
			ReadBufferSize:         32 << 10, // a small blob then takes one system call
			DisableCompression:     true,
			ForceAttemptHTTP2:      true,
			// Without pings, asking a silent source again would use the same dead connection.
			HTTP2: &http.HTTP2Config{SendPingTimeout: 3 * time.Second, PingTimeout: 10 * time.Second, MaxReceiveBufferPerStream: 2 << 20},
		},
		requests:       limit.NewSemaphore(total, perHost),
		directRequests: limit.NewSemaphore(total/2, perHost),
		temp:           limit.Budget{Limit: maxTempBytes},
		memory:         limit.Budget{Limit: maxScratchMemory},
		health:         newBoundedMap[*health](maxHealthRecords),
	}
}
