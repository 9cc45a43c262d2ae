//go:build variants && unix

package chaos

import (
	"fmt"
	"strings"
	"testing"
)

func TestVariantsSurviveFaults(t *testing.T) {
	for _, variant := range []struct {
		n     int
		flags string
	}{
		{3, "--protocol minbft"},
		{4, "--protocol minbft --votes linear"},
		{4, "--window 1"},
		{4, "--chains 8 --window 1 --votes linear"},
		{7, "--chains 7 --primaries all"},
		{16, "--votes linear"},
	} {
		t.Run(fmt.Sprint(variant.n, " ", variant.flags), func(t *testing.T) { survive(t, variant.n, min(variant.n, 4), strings.Fields(variant.flags)...) })
	}
}
