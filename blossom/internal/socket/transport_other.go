//go:build !linux

package socket

import "net"

// unacknowledged returns 0, since the length of the send queue is known only on Linux.
func unacknowledged(net.Conn) int { return 0 }

func newTransport(c net.Conn) transport { return &netTransport{Conn: c} }
