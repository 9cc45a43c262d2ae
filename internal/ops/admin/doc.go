// Package admin is the administrators' side of a change of members, keys or rules.
//
// A change goes through three types. A [Party] is one directory and the history of configurations
// that it knows. A [Draft] edits the latest of those configurations. A [Change] is a finished draft,
// or one read from a file with [Open]: it says what it does and collects signatures. [Party.Apply]
// then checks that the cluster will still have a quorum, and sends it. Start reading at party.go.
//
// New replicas, clients and administrators enter a draft as descriptions, which hold only public
// keys. describe.go makes and reads those. [Party.Upgrade] drafts a change of rules from what the
// members say of their programs.
package admin
