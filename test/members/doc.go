// Package members holds tests in which real processes change their members and keys
// under load. They are behind the build tag "members". Those that mix this build
// with the released one, and upgrade from it, are behind "released".
//
// Start with rig_test.go, which has what the tests share, and then replicas_test.go.
package members
