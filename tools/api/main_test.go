package main

import (
	"go/types"
	"strings"
	"testing"
)

const sample = `-- ` + module + ` --
package duobft
import "` + module + `/internal/op"
const Limit = 4
type Entry = op.Entry
type Node struct{ secret int }
func (*Node) Stop() error
func Start(dir string) *Node
-- ` + module + `/internal/op --
package op
type Entry struct{ Key string }
func Helper()
`

func declared(t *testing.T, source string) []byte {
	pkg, err := load([]byte(source), nil).Import(module)
	if err != nil {
		t.Fatal(err)
	}
	return declare([]*types.Package{pkg})
}

func TestOnlyIncompatibleChangesFail(t *testing.T) {
	for _, c := range []struct{ old, replacement, want string }{
		{"func Helper()", "", ""},
		{"secret int", "other string; Name string", ""},
		{"dir string", "path string", ""},
		{"func Start", "func Begin", "Start: removed"},
		{"dir string", "dir string, n int", "Start: changed"},
		{"Stop() error", "Stop()", "Stop: changed"},
		{"Limit = 4", "Limit = 5", "Limit: value changed"},
		{"secret int", "secret []int", "comparable"},
		{"Key string", "Key []byte", "Entry.Key: changed"},
	} {
		broken, _, err := compare(declared(t, sample), declared(t, strings.Replace(sample, c.old, c.replacement, 1)), nil)
		if got := strings.Join(broken, "\n"); err != nil || (got == "") != (c.want == "") || !strings.Contains(got, c.want) {
			t.Errorf("%q to %q: got %q, %v; want %q", c.old, c.replacement, got, err, c.want)
		}
	}
}
