// Package limit divides bounded resources among clients, so that no client can take all of one.
// A Budget counts bytes or jobs and refuses at once, and a Semaphore counts slots and makes its
// callers wait.
//
// A client may take more only while it holds no more than is still free. So a client alone gets
// half, the next gets half of the rest, and clients that keep asking end up with equal parts. A
// loopback or private client may hold three times what is free, which is three quarters, since it
// is often the only one. The zero client is the server itself, and may take everything.
package limit

import (
	"net/netip"
	"sync"
)

// Client is the addresses that count as one client.
type Client = netip.Prefix

// headroom returns about how much more a client may take, given what it holds and what is free. It
// may take nothing if the result is negative. The client must not be the zero Client.
func headroom[N int | int64](client Client, held, free N) N {
	weight := N(1)
	if address := client.Addr(); address.IsLoopback() || address.IsPrivate() {
		weight = 3
	}
	// The client may take more while held <= weight*free, here written so that it cannot overflow.
	spare := free - (held+weight-1)/weight
	if spare < 0 {
		return spare
	}
	return spare - spare/(weight+1)
}

// Budget limits how much its users have reserved, in all and for each client. Its methods may be
// called concurrently.
type Budget struct {
	// Limit is the most that may be reserved in all. 0 is no limit.
	Limit int64

	mu   sync.Mutex // guards used and held
	used int64
	held map[Client]int64
}

// Reserve takes size from the budget for a client. It returns false, and takes nothing, if that
// would exceed the limit or the client already has its part.
func (b *Budget) Reserve(client Client, size int64) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	free := b.Limit - b.used
	if b.Limit > 0 && size > 0 && (size > free || client.IsValid() && headroom(client, b.held[client], free) < 0) {
		return false
	}
	b.add(client, size)
	return true
}

// Release gives back what the client has reserved.
func (b *Budget) Release(client Client, size int64) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.add(client, -size)
}

// Used returns how much is reserved in all.
func (b *Budget) Used() int64 {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.used
}

func (b *Budget) add(client Client, size int64) {
	if b.used += size; !client.IsValid() {
		return
	}
	if b.held == nil {
		b.held = map[Client]int64{}
	}
	if b.held[client] += size; b.held[client] == 0 {
		delete(b.held, client)
	}
}
