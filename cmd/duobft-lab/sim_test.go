package main

import (
	"strings"
	"testing"
)

func TestSim(t *testing.T) {
	for _, test := range []struct {
		args, want string
		code       int
	}{
		{"sim --seed 5 --runs 4", "4 runs, 0 violations", 0},
		{"sim --seed 5 --runs 1", "  0     0\n", 0}, // a path that was not reached
		{"sim --seed 5 --trace", "HEALED", 0},
		{"sim --runs 0", "at least 1", exitUsage},
		{"sim --trace --runs 2", "one seed", exitUsage},
		{"sim --seed x", "--seed", exitUsage},
	} {
		var output strings.Builder
		code := run(t.Context(), strings.Fields(test.args), &output, &output)
		if code != test.code || !strings.Contains(output.String(), test.want) {
			t.Errorf("%s: exit %d, want %d and %q in:\n%.2000s", test.args, code, test.code, test.want, output.String())
		}
	}
}
