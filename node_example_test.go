package duobft_test

import (
	"context"
	"errors"
	"log"
	"os"
	"os/signal"

	"github.com/duobft/duobft"
)

// A registry of names, first come first served. Each party runs this program on
// its own replica's directory.
func ExampleStart() {
	register := func(tx *duobft.Tx, name []byte) ([]byte, error) {
		if owner, taken := tx.Get(name); taken {
			return nil, errors.New("the name belongs to " + string(owner))
		}
		tx.Set(name, []byte(tx.Caller()))
		return nil, nil
	}
	node, err := duobft.Start("cluster/replica-0", register)
	if err != nil {
		log.Fatal(err)
	}

	interrupted, cancel := signal.NotifyContext(context.Background(), os.Interrupt)
	defer cancel()
	select {
	case <-interrupted.Done():
	case <-node.Done():
	}
	if err := node.Stop(); err != nil {
		log.Print(err)
	}
}
