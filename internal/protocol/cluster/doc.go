// Package cluster describes one configuration of a cluster: its members, clients and administrators, and
// the settings that all of them must share. It reads no files, and package membership decides when one
// configuration may replace another.
//
// [Config] is the main type. It gives the sizes of quorums, the primary of each view, and the USIG key
// that a replica uses in it. [Config.Fingerprint] names a configuration, and a [Roll] is the part of it
// that is needed to check signatures.
//
// Start with config.go. validate.go has the rules for one configuration, and succession.go those for the
// next. [Rules] say which application runs, and which versions of it and of the engine.
package cluster
