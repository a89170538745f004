package testkit

import (
	"strings"
	"sync"
)

// Buffer collects what is written to it, such as a log. It may be read while others write.
type Buffer struct {
	mu   sync.Mutex // guards text
	text strings.Builder
}

func (b *Buffer) Write(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.text.Write(p)
}

func (b *Buffer) String() string {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.text.String()
}
