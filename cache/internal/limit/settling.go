package limit

import (
	"encoding/json"
	"os"
	"sync/atomic"

	"github.com/drupe-cache/drupe/cache/internal/disk"
)

// Path is the file, in the storage folder, with the limits that every upload there is within. It is
// removed while that is not so. Without it every limit counts as new, which costs no upload, so it is
// written with no sync.
const Path = disk.StateDir + "/limits"

// Settling is the time from a start until a folder's uploads are within its limits. The uploads that a
// tighter limit removes in that time go to the trash. Only the goroutine that changes the store may
// use it, apart from MayRestore.
type Settling struct {
	// Before is the limits that the uploads were within before this start.
	Before Applied
	// MayRestore is set if a limit may be looser than before. The store clears it once it has brought
	// back what it can from the trash.
	MayRestore atomic.Bool

	root    *os.Root
	current Applied
	// saved is what the file at Path has, or nil if there is none.
	saved *Applied
	// ended is set once the uploads were within the limits, beside as many Rooms from before the start
	// as rooms says.
	ended bool
	rooms int64
}

// BeginSettling reads the limits that the last start left in a storage folder.
func BeginSettling(root *os.Root, current Applied) *Settling {
	s := &Settling{root: root, current: current}
	if text, _ := root.ReadFile(Path); json.Unmarshal(text, &s.saved) != nil || s.saved == nil {
		s.saved = nil
	} else {
		s.Before = *s.saved
	}
	s.MayRestore.Store(s.saved == nil || current.AllowsMoreThan(s.Before))
	return s
}

// IsActive reports whether the uploads may still be over the limits of this start. rooms is how many
// Rooms from before the start have been counted, since each can push more uploads out.
func (s *Settling) IsActive(rooms int64) bool { return !s.ended || rooms != s.rooms }

// Resume makes the settling active, and removes the saved limits, so that it also goes on after a
// crash. It reports whether there were any to remove.
func (s *Settling) Resume() (removed bool) {
	s.ended = false
	if s.saved == nil {
		return false
	}
	s.saved = nil
	_ = s.root.Remove(Path)
	return true
}

// End records that the uploads are within the limits beside so many Rooms, and saves the limits. If
// that fails, the next start takes them for new.
func (s *Settling) End(rooms int64) {
	s.ended, s.rooms = true, rooms
	if s.MayRestore.Load() || s.saved != nil && *s.saved == s.current {
		return
	}
	text, _ := json.Marshal(s.current)
	if s.root.WriteFile(Path, append(text, '\n'), 0o600) == nil {
		s.saved = &s.current
	}
}
