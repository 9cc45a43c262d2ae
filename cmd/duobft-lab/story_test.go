package main

import (
	"strings"
	"testing"
)

func TestBreakUSIG(t *testing.T) {
	var out, errs strings.Builder
	if code := run(t.Context(), []string{"break-usig"}, &out, &errs); code != 0 || !strings.Contains(out.String(), "no two final blocks conflict") {
		t.Fatalf("exit code %d\n%s%s", code, &out, &errs)
	}
}
