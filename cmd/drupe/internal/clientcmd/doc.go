// Package clientcmd has the drupe commands that are clients of a Blossom server: put, get, ls, rm,
// share, mirror, token and whoami. The protocol itself is in internal/client.
//
// Each command has a file and a struct, which kong fills from the arguments. It then calls the
// struct's Validate and Run methods, and Help for the text of --help. Begin with session.go, which
// holds what the commands have in common. output.go, advice.go and exit.go turn an error into a
// message, a next step and an exit code.
package clientcmd
