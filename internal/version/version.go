// Package version says which build of DuoBFT is running. It imports only the
// standard library, since duobft-usig links it.
package version

import (
	"encoding/json"
	"fmt"
	"io"
	"runtime"
	"runtime/debug"
)

// The formats that this build speaks and writes.
const (
	WireFormat  = 2
	StoreFormat = 2
)

const module = "github.com/duobft/duobft"

// release is set by the linker: -X github.com/duobft/duobft/internal/version.release=v1.2.3.
var release string

// Info describes a build.
type Info struct {
	Version     string `json:"version"`
	Go          string `json:"go"`
	Platform    string `json:"platform"`
	WireFormat  int    `json:"wire_format"`
	StoreFormat int    `json:"store_format"`
}

// Get describes this build.
func Get() Info {
	build, _ := debug.ReadBuildInfo()
	return Info{name(release, build), runtime.Version(), runtime.GOOS + "/" + runtime.GOARCH, WireFormat, StoreFormat}
}

// name prefers the release, then the module's version, then the commit.
func name(release string, build *debug.BuildInfo) string {
	const unknown = "devel"
	if release != "" {
		return release
	}
	if build == nil {
		return unknown
	}
	for _, m := range append([]*debug.Module{&build.Main}, build.Deps...) {
		if m.Path == module && m.Replace == nil && m.Version != "" && m.Version != "(devel)" {
			return m.Version
		}
	}
	settings := map[string]string{}
	for _, s := range build.Settings {
		settings[s.Key] = s.Value
	}
	// In a program that embeds DuoBFT, the commit is that program's.
	if build.Main.Path != module || settings["vcs.revision"] == "" {
		return unknown
	}
	commit := fmt.Sprintf("%s-%.12s", unknown, settings["vcs.revision"])
	if settings["vcs.modified"] == "true" {
		commit += "+dirty"
	}
	return commit
}

// Print writes the result of a program's version command.
func Print(out io.Writer, program string, asJSON bool) error {
	i := Get()
	if asJSON {
		return json.NewEncoder(out).Encode(i)
	}
	_, err := fmt.Fprintf(out, "%s %s (%s, %s, wire format %d, store format %d)\n", program, i.Version, i.Go, i.Platform, i.WireFormat, i.StoreFormat)
	return err
}
