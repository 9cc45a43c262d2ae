package sgx_test

import (
	"strings"
	"testing"

	"github.com/duobft/duobft/internal/sgx"
)

// trial holds the arguments of Verify.
type trial struct {
	sgx.Evidence
	policy sgx.Policy
	data   [64]byte
}

func (c trial) verify() (sgx.Verdict, error) { return sgx.Verify(c.Evidence, c.policy, c.data) }

func (c trial) refused(t *testing.T, want string) {
	t.Helper()
	if _, err := c.verify(); err == nil || !strings.Contains(err.Error(), want) {
		t.Errorf("got %v, want an error with %q", err, want)
	}
}
