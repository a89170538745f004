package gateway

import (
	"syscall"

	"github.com/drupe-cache/drupe/internal/test/testkit"
)

// Pause stops the server's process, and returns once it has stopped. To a client, the time until
// Resume looks like a network that drops all packets.
//
// Sending SIGSTOP is not enough. It takes effect only when the thread that gets it next runs, and
// on a busy machine the other threads answer requests until then.
func (s *Server) Pause() {
	s.t.Helper()
	testkit.Must(s.t, s.command.Process.Signal(syscall.SIGSTOP))
	var status syscall.WaitStatus
	_, err := syscall.Wait4(s.command.Process.Pid, &status, syscall.WUNTRACED, nil)
	testkit.Must(s.t, err)
	if !status.Stopped() {
		s.t.Fatalf("versitygw ended with wait status %#x when it was to stop", status)
	}
}

// Resume lets the server go on after Pause.
func (s *Server) Resume() {
	s.t.Helper()
	testkit.Must(s.t, s.command.Process.Signal(syscall.SIGCONT))
}
