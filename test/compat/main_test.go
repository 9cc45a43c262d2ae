//go:build processes

package compat

import (
	"flag"
	"os"
	"testing"

	"github.com/duobft/duobft/test/proctest"
)

const usigProgram, labProgram = "duobft-usig", "duobft-lab"

var record = flag.Bool("record", false, "write the list of names, and make a fixture")

func TestMain(m *testing.M) { os.Exit(proctest.Main(m, usigProgram, labProgram)) }

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
