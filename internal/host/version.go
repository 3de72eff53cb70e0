package host

import "runtime/debug"

// version is for builds without module or VCS data. Set it with
//
//	-ldflags "-X github.com/placer/placer/internal/host.version=v1.2.3"
var version string

// Version returns the release, such as "v1.2.3", the pseudo-version that Go
// derives from a checkout, or "devel" if the build carries neither.
func Version() string {
	info, _ := debug.ReadBuildInfo()
	return choose(version, info)
}

func choose(linked string, info *debug.BuildInfo) string {
	switch {
	case linked != "":
		return linked
	case info != nil && info.Main.Version != "" && info.Main.Version != "(devel)":
		return info.Main.Version
	default:
		return "devel"
	}
}
