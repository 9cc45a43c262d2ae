package duobfttest_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/duobft/duobft"
	"github.com/duobft/duobft/duobfttest"
)

// panicking is a test whose Fatalf can be recovered from.
type panicking struct{ testing.TB }

func (panicking) Fatalf(format string, args ...any) { panic(fmt.Sprintf(format, args...)) }

func TestAnUpgradeThatWouldLeaveNoQuorumEndsTheTest(t *testing.T) {
	app := func(*duobft.Tx, []byte) ([]byte, error) { return nil, nil }
	c := duobfttest.Start(panicking{t}, app, duobfttest.WithApplication(duobft.Application{Name: "idle"}))
	for i := range 3 {
		c.RestartWith(i, app, duobft.Application{Name: "idle", Version: 2})
	}
	c.Stop(0)
	defer func() {
		if said := fmt.Sprint(recover()); !strings.Contains(said, "2 running replicas have version 2, and an upgrade needs 3") {
			t.Errorf("the test was told: %s", said)
		}
	}()
	c.Upgrade(2)
}
