package kvop

import "github.com/duobft/duobft/internal/protocol/state"

// HeadKey is the key of the store's counters. Every command that writes to the state changes one of
// them, so a state of the key-value store is empty or has this key.
const HeadKey = "r"

// Application describes the key-value store to the engine.
var Application = state.Application{Name: "kv", Version: 1, Marker: []byte(HeadKey)}
