package upstream

import "sync/atomic"

// holders counts the users of something shared. A new hold may be taken only
// while another is known to stand.
type holders struct {
	count atomic.Int32
	// onLast is called by the last to release.
	onLast func()
}

func (h *holders) hold() { h.count.Add(1) }

func (h *holders) release() {
	if h.count.Add(-1) == 0 {
		h.onLast()
	}
}
