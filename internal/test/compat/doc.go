// Package compat tests that what the release promised still holds: every exported Go
// name of blossom, cache, upstream, web and wot, and every command, flag and setting
// of the binary. A pin may be added here, but none may be changed or removed.
package compat
