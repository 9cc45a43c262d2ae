// Package read is the rule that keeps a read linearizable without the log. A reader finds out how far
// the cluster may have got, and reads a state that has got that far.
//
// A [Prober] begins each [Round], which collects the members' positions. [Round.CoveredBy] is the
// rule. Replicas, observers and clients all use it.
package read
