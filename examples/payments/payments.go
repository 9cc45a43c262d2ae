// Package payments is an example application: a ledger shared by parties that do not trust one
// another. Each client has one account, under its name in the cluster file.
//
// Start with [App], which runs on the replicas. [Pay] and [Balance] are the client's side. Small
// payments wait for the hybrid commit, and large ones for the BFT commit.
package payments

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"strconv"

	"github.com/duobft/duobft"
	"github.com/duobft/duobft/client"
)

const (
	// Bank is the client whose account starts with all the money there is.
	Bank = "bank"
	// Supply is that money, in cents. Payments only move it, so no sum overflows.
	Supply = 1_000_000_00
	// Large is the smallest payment, in cents, that must not depend on the trusted counters.
	Large = 100_00
)

// Application is what a replica passes to [duobft.WithApplication], beside [App]. Make its cluster
// with "duobft init --app payments", so that a program with another name refuses to start on it.
var Application = duobft.Application{Name: "payments", Version: 1}

// payment is a command. The payer is the client that signed it, so only an account's owner can
// spend from the account. The zero payment asks for the balance.
type payment struct {
	To    string `json:"to"`
	Cents uint64 `json:"cents"`
}

// App runs on every replica. Its result is the caller's balance afterward.
func App(tx *duobft.Tx, command []byte) ([]byte, error) {
	var p payment
	if json.Unmarshal(command, &p) != nil {
		// The decoder's own message could differ between replicas' Go releases.
		return nil, errors.New(`not a payment; send {"to": "NAME", "cents": 100}`)
	}
	from := tx.Caller()
	if p != (payment{}) {
		if p.To == "" || p.Cents == 0 {
			return nil, errors.New("a payment needs a payee and an amount")
		}
		funds := balance(tx, from)
		if funds < p.Cents {
			return nil, fmt.Errorf("insufficient funds: %s has %d cents, not %d", from, funds, p.Cents)
		}
		setBalance(tx, from, funds-p.Cents)
		setBalance(tx, p.To, balance(tx, p.To)+p.Cents)
	}
	return strconv.AppendUint(nil, balance(tx, from), 10), nil
}

func balance(tx *duobft.Tx, account string) uint64 {
	value, found := tx.Get([]byte("balance/" + account))
	if !found && account == Bank {
		return Supply
	}
	cents, _ := strconv.ParseUint(string(value), 10, 64) // an account never paid has 0
	return cents
}

func setBalance(tx *duobft.Tx, account string, cents uint64) {
	tx.Set([]byte("balance/"+account), strconv.AppendUint(nil, cents, 10))
}

// Pay moves money out of c's account, and returns what is left in it.
func Pay(ctx context.Context, c *client.Client, to string, cents uint64) (uint64, error) {
	level := client.Hybrid
	if cents >= Large {
		level = client.BFT
	}
	return send(ctx, c, payment{to, cents}, level)
}

// Balance returns the final balance of c's account.
func Balance(ctx context.Context, c *client.Client) (uint64, error) {
	return send(ctx, c, payment{}, client.BFT)
}

func send(ctx context.Context, c *client.Client, p payment, level client.Level) (uint64, error) {
	command, err := json.Marshal(p)
	if err != nil {
		return 0, err
	}
	result, err := c.Do(ctx, command, level)
	if err != nil {
		return 0, err
	}
	return strconv.ParseUint(string(result), 10, 64)
}
