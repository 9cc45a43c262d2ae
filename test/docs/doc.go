// Package docs tests the manual. It holds only tests.
//
// links_test.go checks every link and anchor, in the repository and in a release archive.
// It builds no program, so it is quick to run after editing a page:
//
//	go test ./test/docs -run Links
//
// With the build tag processes, examples_test.go runs the shell examples of the README and the tutorial,
// and compares what they print with what the pages show. With the build tag etcd it also runs those that need etcdctl.
package docs
