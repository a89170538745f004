package console

import "runtime/debug"

// Version returns the tag or commit that Go stamped into the binary, or "devel" if there is none.
func Version() string {
	if build, ok := debug.ReadBuildInfo(); ok && build.Main.Version != "" && build.Main.Version != "(devel)" {
		return build.Main.Version
	}
	return "devel"
}
