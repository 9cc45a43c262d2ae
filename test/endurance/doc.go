// Package endurance tests, behind the build tag processes, that real replicas survive bad disks,
// and, behind the build tag endurance, that they stay bounded under long and heavy load.
//
// Start with rig_test.go, which has what the tests share, and then disk_test.go.
package endurance
