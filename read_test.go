package duobft_test

import (
	"context"
	"errors"
	"fmt"
	"net"
	"strings"
	"testing"

	"github.com/duobft/duobft"
	"github.com/duobft/duobft/client"
	"github.com/duobft/duobft/duobfttest"
)

// note keeps the last command, and emits it. The empty command is a query for it.
func note(tx *duobft.Tx, command []byte) ([]byte, error) {
	if len(command) > 0 {
		tx.Set([]byte("last"), command)
		tx.Emit("note", command)
	}
	last, _ := tx.Get([]byte("last"))
	return last, nil
}

func TestReplicaAndObserverServeTheirOwnProgram(t *testing.T) {
	c := duobfttest.Start(t, note, duobfttest.WithReplicas(1), duobfttest.WithMinBFT(), duobfttest.WithNodeClients())
	ctx := t.Context()
	for _, node := range []*duobft.Node{c.Node(0), c.Observe("")} {
		from, err := node.Client().NextEvent(ctx)
		want := fmt.Sprint("note ", from)
		if _, doErr := node.Client().Do(ctx, []byte(want), client.Strongest); err != nil || doErr != nil {
			t.Fatal(err, doErr)
		}
		for event, err := range node.Client().Events(ctx, from) {
			if err != nil || event.Topic != "note" || string(event.Data) != want {
				t.Fatalf("got %+v, %v", event, err)
			}
			break
		}
		for _, level := range []client.Level{client.Strongest, client.Hybrid, client.Stale} {
			err := node.Read(ctx, level, func(tx *duobft.Tx) error {
				last, _ := note(tx, nil)
				return fmt.Errorf("%s saw %s", tx.Caller(), last)
			})
			if fmt.Sprint(err) != "client saw "+want {
				t.Errorf("at %v, got %v", level, err)
			}
		}
		if err := node.Read(ctx, client.BFT, nil); !errors.Is(err, client.ErrNoBFT) {
			t.Errorf("at a level that the cluster lacks, got %v", err)
		}
		if err := node.Read(ctx, client.Strongest, func(tx *duobft.Tx) error { tx.Emit("note", nil); return nil }); err == nil {
			t.Error("a read emitted an event")
		}
	}
	node := c.Node(0)
	c.Stop(0)
	if _, err := node.Client().Do(ctx, nil, client.Strongest); !errors.Is(err, client.ErrClosed) || node.Ready() == nil {
		t.Errorf("after a stop, the client gave %v, and Ready %v", err, node.Ready())
	}
}

func TestAnOwnReadEndsWithItsContext(t *testing.T) {
	cancels := make(chan context.CancelFunc, 1)
	long := func(tx *duobft.Tx, _ []byte) ([]byte, error) {
		(<-cancels)()
		for range 100_000 {
			tx.Get([]byte("key"))
		}
		return nil, nil
	}
	node := duobfttest.Start(t, long, duobfttest.WithReplicas(1), duobfttest.WithNodeClients()).Node(0)
	for name, read := range map[string]func(context.Context) error{
		"Read": func(ctx context.Context) error {
			return node.Read(ctx, client.Strongest, func(tx *duobft.Tx) error { _, err := long(tx, nil); return err })
		},
		"Query": func(ctx context.Context) error { _, err := node.Client().Query(ctx, nil, client.Strongest); return err },
	} {
		ctx, cancel := context.WithCancel(t.Context())
		cancels <- cancel
		if err := read(ctx); !errors.Is(err, context.Canceled) {
			t.Errorf("%s gave %v", name, err)
		}
	}
}

func TestObserveRefusesWhatItCannotUse(t *testing.T) {
	listener, dir := listenOnLoopback(t), t.TempDir()
	for words, option := range map[string]duobft.Option{"WithListener": duobft.WithListener(listener), "WithClient": duobft.WithClient(dir)} {
		if _, err := duobft.Observe(dir, dir, note, option); !strings.Contains(fmt.Sprint(err), words) {
			t.Errorf("got %v, want %q", err, words)
		}
	}
	if !errors.Is(listener.Close(), net.ErrClosed) {
		t.Error("the listener was left open")
	}
}
