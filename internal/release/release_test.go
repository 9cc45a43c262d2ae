package main

import (
	"os/exec"
	"slices"
	"strings"
	"testing"
)

func TestMistakesAreRefused(t *testing.T) {
	for phrase, r := range map[string]release{
		"such as v1.2.3":     {version: "v1.2.3 -X other=1"},
		"no target":          {version: "v1.2.3", targets: []string{"windows/amd64"}},
		"is not empty":       {version: "v1.2.3-rc.1", out: "."},
		"root of a checkout": {version: "v1.2.3", out: t.TempDir()},
	} {
		if err := r.check(nil); err == nil || !strings.Contains(err.Error(), phrase) {
			t.Errorf("got %v, want %q", err, phrase)
		}
	}
}

func TestAPlainRunTrimsPaths(t *testing.T) {
	t.Setenv("GOFLAGS", "-tags=mine")
	for inherit, want := range map[bool]string{false: "GOFLAGS=-trimpath", true: "GOFLAGS=-tags=mine"} {
		cmd := exec.Cmd{Env: release{inherit: inherit}.environment("linux/arm64")}
		if !slices.Contains(cmd.Environ(), want) {
			t.Errorf("inherit = %v: the build lacks %s", inherit, want)
		}
	}
}
