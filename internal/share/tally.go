package share

import (
	"sync"
	"time"

	"github.com/drupe-cache/drupe/cache"
	"github.com/drupe-cache/drupe/internal/shareformat"
)

// tally is this node's knowledge of the shares that have content. No claim goes by it.
type tally struct {
	mu   sync.Mutex // guards the rest
	held map[shareformat.ID]*holding
	// arriving names the contents whose records this node has yet to write.
	arriving map[string]bool
}

type holding struct {
	content string
	room    *cache.Room
	// due is when to look at the record again, in Unix seconds.
	due int64
	// seen is when it was last looked at, by the real clock.
	seen time.Time
}

// note calls count for a share that is new to it.
func (t *tally) note(id shareformat.ID, content string, due int64, count func() *cache.Room) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.held[id] == nil {
		t.held[id] = &holding{room: count()}
	}
	h := t.held[id]
	h.content, h.due, h.seen = content, due, time.Now()
}

func (t *tally) forget(id shareformat.ID) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if h := t.held[id]; h != nil {
		h.room.Release()
		delete(t.held, id)
	}
}

// expect keeps a survey from taking a content for a leftover.
func (t *tally) expect(content string) (arrived func()) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.arriving[content] = true
	return func() {
		t.mu.Lock()
		defer t.mu.Unlock()
		delete(t.arriving, content)
	}
}

func (t *tally) knows(id shareformat.ID, content string) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.arriving[content] || t.held[id] != nil && t.held[id].content == content
}

func (t *tally) lastSeen(id shareformat.ID) (seen time.Time, isHeld bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if h := t.held[id]; h != nil {
		return h.seen, true
	}
	return seen, false
}

func (t *tally) count() int {
	t.mu.Lock()
	defer t.mu.Unlock()
	return len(t.held) + len(t.arriving)
}

func (t *tally) where(wanted func(*holding) bool) (ids []shareformat.ID) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for id, h := range t.held {
		if wanted(h) {
			ids = append(ids, id)
		}
	}
	return ids
}
