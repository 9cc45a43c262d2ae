package payments_test

import (
	"context"
	"errors"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/duobft/duobft/client"
	"github.com/duobft/duobft/duobfttest"
	"github.com/duobft/duobft/examples/payments"
)

func TestPayments(t *testing.T) {
	cluster := duobfttest.Start(t, payments.App,
		duobfttest.WithApplication(payments.Application), duobfttest.WithClients(payments.Bank, "alice", "bob"))
	bank, alice, bob := cluster.Client(payments.Bank), cluster.Client("alice"), cluster.Client("bob")
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	pay := func(from *client.Client, to string, cents, wantLeft uint64) {
		t.Helper()
		if left, err := payments.Pay(ctx, from, to, cents); err != nil || left != wantLeft {
			t.Fatalf("paying %s %d left %d, %v; want %d", to, cents, left, err, wantLeft)
		}
	}

	pay(bank, "alice", 500_00, payments.Supply-500_00) // large: final
	pay(alice, "bob", 3_50, 496_50)                    // small: hybrid
	pay(alice, "alice", 1_00, 496_50)

	// Bob spends from his own account, whatever his command claims.
	_, err := bob.Do(ctx, []byte(`{"from": "alice", "to": "bob", "cents": 40000}`), client.BFT)
	if !overdrawn(err) {
		t.Fatalf("spending another's money: %v", err)
	}

	// With a replica down, ten payments race for money that covers three.
	cluster.Stop(3)
	var paid atomic.Int64
	var racers sync.WaitGroup
	for range 10 {
		racers.Go(func() {
			if _, err := payments.Pay(ctx, bob, "alice", 1_00); err == nil {
				paid.Add(1)
			} else if !overdrawn(err) {
				t.Error(err)
			}
		})
	}
	racers.Wait()
	if paid.Load() != 3 {
		t.Errorf("%d payments went through, want 3", paid.Load())
	}
	for owner, want := range map[*client.Client]uint64{alice: 499_50, bob: 50} {
		if got, err := payments.Balance(ctx, owner); err != nil || got != want {
			t.Errorf("balance %d, %v; want %d", got, err, want)
		}
	}
}

func overdrawn(err error) bool {
	refusal, ok := errors.AsType[*client.AppError](err)
	return ok && strings.HasPrefix(refusal.Message, "insufficient funds")
}
