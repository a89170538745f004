// Package e2e tests the built binary as its users run it. The Go tests drive the server
// and the commands. The JavaScript tests in clients use real Nostr clients and FFmpeg,
// and those in pages use a browser.
package e2e
