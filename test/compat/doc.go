// Package compat holds the tests of what later versions must keep: the names in
// testdata/names.txt, and the ability to open the clusters under testdata/store-N.
// names_test.go checks the first, and fixture_test.go the second. They need the build tag processes.
//
// With -record, TestNames writes the list anew, and TestMakeFixture adds a cluster.
package compat
