// Package chaos tests real replicas under real faults, while clients record a history that must be
// linearizable. Start with processes_test.go. history_test.go checks the history, readers_test.go adds
// reads and watches through each kind of reader, and pause_test.go wakes a frozen server with reads waiting.
//
// Processes are killed, frozen and restarted in an order that a seed picks:
//
//	go test -tags processes ./test/chaos -v -seed 7
//
// The seed fixes the faults and each client's choices, but not their timing.
// Containers are partitioned, which needs a Docker daemon on this Linux host:
//
//	go test -tags docker ./test/chaos -run Partitions
package chaos
