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
	nextDue  int64
	sooner   chan struct{}
}

type holding struct {
	content string
	owner   cache.Owner
	room    *cache.Room
	// due is when to look at the record again, in Unix seconds.
	due int64
	// seen is when it was last looked at, by the real clock.
	seen time.Time
}

// note calls count for a share that is new to it, or whose owner was not known.
func (t *tally) note(id shareformat.ID, h holding, count func() *cache.Room) {
	t.mu.Lock()
	defer t.mu.Unlock()
	switch old := t.held[id]; {
	case old != nil && old.owner == h.owner && old.content == h.content:
		h.room = old.room
	case old != nil:
		old.room.Release()
		fallthrough
	default:
		h.room = count()
	}
	h.seen = time.Now()
	if t.held[id] = &h; h.due < t.nextDue {
		select {
		case t.sooner <- struct{}{}:
		default:
		}
	}
}

// firstDueAfter gives a time that is far off if there is none. sooner tells of an earlier one.
func (t *tally) firstDueAfter(now time.Time) time.Time {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.nextDue = now.Add(remembrance).Unix()
	for _, h := range t.held {
		if h.due > now.Unix() {
			t.nextDue = min(t.nextDue, h.due)
		}
	}
	return time.Unix(t.nextDue, 0)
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
