package state

import (
	"cmp"
	"fmt"
	"maps"
	"slices"

	"github.com/duobft/duobft/internal/protocol/cluster"
)

// Application describes the App that a program runs. The zero value is an App without a name.
type Application struct {
	Name string
	// Version is the newest that the App can run. Zero means 1.
	Version int
	// Migrations has an entry for each version that changes the records.
	Migrations map[int]Migration
	// Marker, if set, is a key that the App writes whenever it writes any other. It tells the App's
	// state from another's where the cluster's rules do not.
	Marker []byte
}

// Rules returns the newest rules that a program with this application can run.
func (a Application) Rules() cluster.Rules {
	return cluster.Rules{Engine: cluster.NewestEngine, App: a.Name, Version: cmp.Or(a.Version, 1)}
}

// Validate reports the first thing that is wrong with the description.
func (a Application) Validate() error {
	rules := a.Rules()
	if err := rules.Validate(); err != nil {
		return err
	}
	for _, version := range slices.Sorted(maps.Keys(a.Migrations)) {
		switch {
		case version < 2 || version > rules.Version:
			return fmt.Errorf("the application has version %d, and a migration to version %d: a migration leads to a version above 1 that the application has", rules.Version, version)
		case a.Migrations[version] == nil:
			return fmt.Errorf("the migration to version %d is nil: leave it out if that version changes no record", version)
		}
	}
	return nil
}

// Foreign reports whether final state has records of an application, but not the marker key.
func (s *State) Foreign(marker []byte) (bool, error) {
	first, _ := s.final.chunk(appSpace, appEnd, 1)
	return len(first) > 0 && s.final.get(appSpace+string(marker)) == nil, s.final.fault
}
