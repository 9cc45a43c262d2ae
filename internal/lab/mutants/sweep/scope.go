package main

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
)

const (
	module = "github.com/duobft/duobft"
	// home is this command's folder, from the module's root.
	home = "internal/lab/mutants/sweep"
	// base holds the packages that are mutated.
	base = "internal/protocol"
)

// area is the part of a package that is mutated.
type area struct {
	// pkg is the folder under internal/protocol, and files are patterns in it.
	pkg   string
	files []string
	// textsOnly leaves out the functions that build no signed or hashed text.
	textsOnly bool
}

var scope = []area{
	{pkg: "caller", files: []string{"*.go"}},
	{pkg: "consensus", files: []string{"*.go"}},
	{pkg: "membership", files: []string{"*.go"}},
	{pkg: "read", files: []string{"*.go"}},
	{pkg: "replica", files: []string{"gossip.go", "observer.go", "own.go"}},
	{pkg: "replica/attest", files: []string{"status.go"}},
	{pkg: "replica/checkpoint", files: []string{"checkpoint.go", "comparison.go", "divergence.go", "prune.go", "serve.go", "transfer.go"}},
	{pkg: "replica/clients", files: []string{"own.go"}},
	{pkg: "replica/observers", files: []string{"*.go"}},
	{pkg: "replica/peers", files: []string{"alive.go", "observers.go"}},
	{pkg: "replica/reads", files: []string{"*.go"}},
	{pkg: "state", files: []string{
		"checker.go", "events.go", "lookup.go", "migration.go", "query.go", "ring.go", "run.go", "session.go", "snapshot.go", "staging.go", "view.go",
	}},
	{pkg: "usig", files: []string{"*.go"}},
	{pkg: "wire", files: []string{"*.go"}, textsOnly: true},
}

// sources returns the paths of the area's files, without tests.
func (a area) sources(root string) (paths []string, err error) {
	for _, pattern := range a.files {
		found, err := filepath.Glob(filepath.Join(root, base, a.pkg, pattern))
		if err != nil {
			return nil, err
		}
		found = slices.DeleteFunc(found, func(path string) bool { return strings.HasSuffix(path, "_test.go") })
		if len(found) == 0 {
			return nil, fmt.Errorf("internal/protocol/%s has no %s: bring scope.go up to date", a.pkg, pattern)
		}
		paths = append(paths, found...)
	}
	return paths, nil
}

func moduleRoot() (string, error) {
	dir, err := os.Getwd()
	if err != nil {
		return "", err
	}
	for ; dir != filepath.Dir(dir); dir = filepath.Dir(dir) {
		if _, err := os.Stat(filepath.Join(dir, home)); err == nil {
			return dir, nil
		}
	}
	return "", errors.New("run this inside the repository")
}
