package duobft_test

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"github.com/duobft/duobft"
	"github.com/duobft/duobft/client"
)

// A price list keeps euros in version 1, and cents in version 2. Its cluster has a single replica
// here. In a larger one, each party would replace its program in turn while the others serve.
func ExampleWithApplication() {
	// The command is an item. The first to ask for one gives it the standard price.
	prices := func(tx *duobft.Tx, item []byte) ([]byte, error) {
		standard, unit := "3", " euros"
		if tx.RecordVersion(item) >= 2 {
			standard, unit = "300", " cents"
		}
		price, listed := tx.Get(item)
		if !listed {
			price = []byte(standard)
			tx.Set(item, price)
		}
		return append(price, unit...), nil
	}
	version1 := duobft.Application{Name: "prices", Version: 1}
	version2 := duobft.Application{Name: "prices", Version: 2, Migrations: map[int]duobft.Migration{
		2: func(tx *duobft.Tx, item, euros []byte) error {
			tx.Set(item, append(euros, "00"...))
			return nil
		},
	}}

	dir, err := os.MkdirTemp("", "prices-")
	must(err)
	defer func() { _ = os.RemoveAll(dir) }()
	replicaDir, clientDir, adminDir := filepath.Join(dir, "replica-0"), filepath.Join(dir, "client"), filepath.Join(dir, "admin")
	address, release := freeAddress()
	defer release()
	command("duobft", "init", "--dir", dir, "--hosts", address, "--app", "prices")
	c, err := client.Open(clientDir)
	must(err)
	defer func() { _ = c.Close() }()
	ask := func(when string) {
		price, err := c.Do(context.Background(), []byte("tea"), client.BFT)
		must(err)
		fmt.Printf("%s: %s\n", when, price)
	}

	node, err := duobft.Start(replicaDir, prices, duobft.WithApplication(version1), quiet)
	must(err)
	ask("with the old program")
	must(node.Stop())

	node, err = duobft.Start(replicaDir, prices, duobft.WithApplication(version2), quiet)
	must(err)
	ask("with the new program")
	command("duobft", "upgrade", "--dir", clientDir, "--admin", adminDir)
	ask("after the upgrade")
	must(node.Stop())

	_, err = duobft.Start(replicaDir, prices, duobft.WithApplication(version1), quiet)
	fmt.Println("the old program is too old:", errors.Is(err, duobft.ErrTooOld))

	// Output:
	// with the old program: 3 euros
	// with the new program: 3 euros
	// after the upgrade: 300 cents
	// the old program is too old: true
}
