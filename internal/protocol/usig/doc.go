// Package usig is the trusted counter behind hybrid commits, and the checks that anyone can make on what
// it signs. A USIG (unique sequential identifier generator) signs at most one digest at each position, in
// rising order, so its replica cannot vote for two blocks at one height of a view.
//
// A [Device] answers each [Request] with a [Statement], which is an attestation or a seal. [Counter] is
// the Device that holds the key and applies the rule. [Conflict] recognizes two statements that prove a
// USIG broken. A [Status] tells a reader how far the USIG has attested.
//
// Start with statement.go, and then read lane.advance in counter.go, which is the whole rule.
package usig
