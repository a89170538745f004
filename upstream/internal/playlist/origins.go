package playlist

import (
	"context"
	"encoding/binary"
	"io"
	"slices"
	"sync"
	"time"

	"github.com/drupe-cache/drupe/cache"
	"github.com/drupe-cache/drupe/upstream/internal/limit"
)

const (
	// maxNames bounds the names of all playlists together. A name takes about 80 bytes, and each
	// playlist counts as namesPerEntry more, for its origins.
	maxNames      = 1 << 18
	namesPerEntry = 256
	// maxNamesOfPlaylist is over five hours in segments of one second.
	maxNamesOfPlaylist = 20000
	// maxVariants bounds the variants and renditions of a master playlist that are looked for in
	// the store. No more are read once one request has read maxBytesOfRequest, or remembered
	// maxNamesOfRequest.
	maxVariants       = 64
	maxBytesOfRequest = 2 * MaxSize
	maxNamesOfRequest = maxNames / 2

	// A playlist has up to maxOrigins, and maxOriginsOfClient from one client. Find returns up to
	// maxFound.
	maxOrigins         = 32
	maxOriginsOfClient = 8
	maxFound           = 8

	// maxReaders playlists are parsed at once, and one for each client, since a hit is not
	// rate-limited. A playlist that has no turn within readerWait is not remembered.
	maxReaders = 4
	readerWait = 15 * time.Second
)

// Origin is where a client said that a playlist is: on a server, written as a hint, or on the
// servers of an author if Server is empty.
type Origin struct {
	Server string
	Author [32]byte
}

// Origins remembers which hashes playlists name, and where those playlists came from. When it is
// full, the client with the most names loses the playlist that was used longest ago. Its methods may
// be called concurrently.
type Origins struct {
	// open returns a stored playlist, or nil.
	open    func(cache.Hash) *cache.Blob
	readers *limit.Semaphore
	// capacity is maxNames, unless a test has lowered it.
	capacity int

	mu      sync.Mutex // guards all below, and each entry's origins and lastUsed
	entries map[cache.Hash]*entry
	// naming has the playlists that name a hash, oldest first.
	naming map[name][]*entry
	// charged is the cost of each client's entries, and total their sum.
	charged map[limit.Client]int
	total   int
	// uses counts the uses of entries, to order them.
	uses uint64
}

// name is the first bytes of a hash. Two hashes with one name only cause a needless request.
type name uint64

func nameOf(h cache.Hash) name { return name(binary.BigEndian.Uint64(h[:])) }

// entry is one remembered playlist.
type entry struct {
	hash     cache.Hash
	names    []name
	variants []cache.Hash
	// origins are grouped by client, with the latest client first. The entry is charged to that one.
	origins  []clientOrigin
	lastUsed uint64
}

// clientOrigin is an origin with the client that gave it.
type clientOrigin struct {
	Origin
	client limit.Client
}

func (e *entry) cost() int { return len(e.names) + namesPerEntry }

// NewOrigins returns an empty Origins. open returns a playlist from the store, or nil.
func NewOrigins(open func(cache.Hash) *cache.Blob) *Origins {
	return &Origins{
		open: open, readers: limit.NewSemaphore(maxReaders, 1), capacity: maxNames,
		entries: map[cache.Hash]*entry{}, naming: map[name][]*entry{}, charged: map[limit.Client]int{},
	}
}

// Remember records the origins, best first, that a client gave for the playlist h. text must be
// verified. The origins also count for the variants that are in the store, since a player's request
// for those will be a hit with no hint.
func (o *Origins) Remember(ctx context.Context, client limit.Client, from []Origin, h cache.Hash, text *io.SectionReader) {
	if len(from) == 0 {
		return
	}
	release, err := o.readers.Acquire(ctx, limit.Client{}, client.String(), readerWait)
	if err != nil {
		return
	}
	defer release()
	root := o.lookUp(h)
	if root == nil {
		root = read(h, text)
	}
	o.add(root, client, from)
	names, size := root.cost(), text.Size()
	for _, variant := range root.variants {
		if names >= maxNamesOfRequest || size >= maxBytesOfRequest {
			return
		}
		e := o.lookUp(variant)
		if e == nil {
			blob := o.open(variant)
			if blob == nil {
				continue
			}
			e, size = read(variant, blob.File), size+blob.Size
			_ = blob.File.Close()
		}
		o.add(e, client, from)
		names += e.cost()
	}
}

// Find returns the origins of the playlists that name h. Those that the client gave itself come
// first, so that other clients cannot crowd them out, and ownCount says how many they are.
func (o *Origins) Find(h cache.Hash, client limit.Client) (found []Origin, ownCount int) {
	o.mu.Lock()
	defer o.mu.Unlock()
	for _, own := range [...]bool{true, false} {
		for _, e := range slices.Backward(o.naming[nameOf(h)]) {
			for _, from := range e.origins {
				if (from.client == client) != own || slices.Contains(found, from.Origin) {
					continue
				}
				o.touch(e)
				if own {
					ownCount++
				}
				if found = append(found, from.Origin); len(found) == maxFound {
					return found, ownCount
				}
			}
		}
	}
	return found, ownCount
}

// read parses a playlist into an entry that has no origins yet.
func read(h cache.Hash, text io.Reader) *entry {
	e := &entry{hash: h}
	for file := range Files(text, nil) {
		if file.IsPlaylist && len(e.variants) < maxVariants && !slices.Contains(e.variants, file.Hash) {
			e.variants = append(e.variants, file.Hash)
		}
		// The byte ranges of one file name it again and again.
		if n := nameOf(file.Hash); len(e.names) == 0 || e.names[len(e.names)-1] != n {
			e.names = append(e.names, n)
		}
		if len(e.names) == maxNamesOfPlaylist {
			break
		}
	}
	slices.Sort(e.names)
	e.names = slices.Clone(slices.Compact(e.names))
	return e
}

func (o *Origins) lookUp(h cache.Hash) *entry {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.entries[h]
}

func (o *Origins) touch(e *entry) {
	o.uses++
	e.lastUsed = o.uses
}

// add puts an entry in the table unless its playlist is there, puts the client's origins before
// those that it has, and evicts until the table is within its capacity.
func (o *Origins) add(e *entry, client limit.Client, from []Origin) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if known := o.entries[e.hash]; known != nil {
		e = known
	} else {
		o.entries[e.hash] = e
		for _, n := range e.names {
			o.naming[n] = append(o.naming[n], e)
		}
	}
	var own, others []clientOrigin
	keep := func(origin clientOrigin) {
		if origin.client != client {
			others = append(others, origin)
		} else if len(own) < maxOriginsOfClient && !slices.Contains(own, origin) {
			own = append(own, origin)
		}
	}
	for _, origin := range from {
		keep(clientOrigin{origin, client})
	}
	for _, origin := range e.origins {
		keep(origin)
	}
	o.setOrigins(e, slices.Concat(own, others[:min(len(others), maxOrigins-len(own))]))
	o.touch(e)
	for o.total > o.capacity {
		o.evict()
	}
}

// setOrigins replaces an entry's origins, and moves its cost to the client of the first. With no
// origins the entry leaves the table.
func (o *Origins) setOrigins(e *entry, origins []clientOrigin) {
	o.charge(e, -e.cost())
	e.origins = origins
	o.charge(e, e.cost())
	if len(origins) > 0 {
		return
	}
	delete(o.entries, e.hash)
	for _, n := range e.names {
		if o.naming[n] = slices.DeleteFunc(o.naming[n], func(other *entry) bool { return other == e }); len(o.naming[n]) == 0 {
			delete(o.naming, n)
		}
	}
}

// charge adds cost to the client of an entry's first origin, if it has one.
func (o *Origins) charge(e *entry, cost int) {
	if len(e.origins) == 0 {
		return
	}
	client := e.origins[0].client
	o.total += cost
	if o.charged[client] += cost; o.charged[client] == 0 {
		delete(o.charged, client)
	}
}

// evict takes from the client with the most names the entry that was used longest ago. The entry
// stays if other clients have given origins for it.
func (o *Origins) evict() {
	var oldest *entry
	most := 0
	for _, e := range o.entries {
		if cost := o.charged[e.origins[0].client]; cost > most || cost == most && e.lastUsed < oldest.lastUsed {
			oldest, most = e, cost
		}
	}
	client := oldest.origins[0].client
	o.setOrigins(oldest, slices.DeleteFunc(slices.Clone(oldest.origins), func(from clientOrigin) bool { return from.client == client }))
}
