// Package proof tests that crashes and injected faults make the built binary lose nothing
// that it acknowledged, and that the Dockerfile gives a working image. It runs on Linux only.
package proof
