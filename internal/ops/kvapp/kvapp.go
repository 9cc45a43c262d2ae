// Package kvapp describes the key-value store to the engine, for the programs that run it or make a
// cluster for it. Unlike kv.Application, the description has the key that marks the store's state.
package kvapp

import (
	"github.com/duobft/duobft/internal/kvstore/kvop"
	"github.com/duobft/duobft/internal/protocol/state"
	"github.com/duobft/duobft/kv"
)

// Application describes kv.App.
var Application = state.Application{Name: kv.Application().Name, Version: kv.Application().Version, Marker: []byte(kvop.HeadKey)}
