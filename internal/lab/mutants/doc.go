// Package mutants shows that the simulator can fail. Its tests take one rule at
// a time out of a copy of the source, and require random seeds to notice:
//
//	go test -tags mutants -v ./internal/lab/mutants
package mutants
