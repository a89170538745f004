package main

import (
	"fmt"
	"runtime"

	"github.com/drupe-cache/drupe/cmd/drupe/internal/console"
)

// versionCommand is "drupe version".
type versionCommand struct{}

func (versionCommand) Run(p console.Process) error {
	_, err := fmt.Fprintf(p.Stdout, "drupe %s %s %s/%s\n", console.Version(), runtime.Version(), runtime.GOOS, runtime.GOARCH)
	return err
}
