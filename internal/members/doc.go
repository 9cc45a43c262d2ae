// Package members holds tests in which real processes change their members and keys
// under load. All but one are behind the build tag "members".
package members
