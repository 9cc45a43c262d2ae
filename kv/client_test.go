package kv

import (
	"bytes"
	"context"
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/duobft/duobft/client"
	"github.com/duobft/duobft/duobfttest"
	"github.com/duobft/duobft/internal/protocol/wire"
)

func TestClient(t *testing.T) {
	cluster := duobfttest.Start(t, App)
	store := New(cluster.Client(""))
	ctx, cancel := context.WithTimeout(t.Context(), 2*time.Minute)
	defer cancel()
	value := func(key string) []byte {
		e, _, err := store.Get(ctx, key)
		return must(e, err).Value
	}

	t.Run("one key", func(t *testing.T) {
		revision := must(store.At(client.Hybrid).Put(ctx, "k", []byte("v")))
		e, found, err := store.Get(ctx, "k")
		expect(t, "get", []any{e, found, err}, []any{Entry{"k", []byte("v"), revision, revision, 1}, true, nil})
		expect(t, "swap from a wrong value", must(store.CompareAndSwap(ctx, "k", []byte("x"), []byte("y"))), false)
		_, err = store.Add(ctx, "k", 1)
		expectError(t, err, ErrNotInteger)
		expect(t, "delete", must(store.Delete(ctx, "k")), true)
		expect(t, "delete again", must(store.Delete(ctx, "k")), false)
		_, found, err = store.Get(ctx, "k")
		expect(t, "get after delete", []any{found, err}, []any{false, nil})
	})

	t.Run("limits", func(t *testing.T) {
		key, a, b := strings.Repeat("k", MaxKey), make([]byte, MaxValue), bytes.Repeat([]byte("b"), MaxValue)
		must(store.Put(ctx, key, a))
		expect(t, "largest swap", must(store.CompareAndSwap(ctx, key, a, b)), true)
		expect(t, "largest value", bytes.Equal(value(key), b), true)

		// A client that has no cluster shows that nothing is sent.
		_, err := New(nil).Put(ctx, key+"k", nil)
		expectError(t, err, ErrKeyTooLarge)
		_, err = New(nil).Submit(ctx, Txn{Then: []Op{OpPut("k", append(a, 0))}})
		expectError(t, err, ErrValueTooLarge)
	})

	t.Run("a read too large for a query is a command", func(t *testing.T) {
		value := make([]byte, MaxValue)
		txn := Txn{If: []Condition{IfValue("a", Equal, value), IfValue("b", Equal, value), IfValue("c", Equal, value[:60<<10])}}
		spare := wire.MaxCommand - len(txn.toKVOp().Encode())
		txn.If[2] = IfValue("c", Equal, value[:60<<10+spare])
		expect(t, "its size", len(txn.toKVOp().Encode()), wire.MaxCommand)
		expect(t, "its conditions", must(store.Txn(ctx, txn)).Succeeded, false)
	})

	t.Run("list", func(t *testing.T) {
		var want, got []string
		var txn Txn
		for i := range 25 {
			want = append(want, fmt.Sprintf("list/%02d", i))
			txn.Then = append(txn.Then, OpPut(want[i], nil))
		}
		must(store.Txn(ctx, txn))
		r := Prefix("list/")
		r.Limit = 10
		for e, err := range store.List(ctx, r) {
			got = append(got, must(e, err).Key)
		}
		expect(t, "keys", got, want)
		expect(t, "deleted", must(store.DeleteRange(ctx, r.Start, r.End)), int64(25))
	})

	t.Run("reads and watches make no block", func(t *testing.T) {
		revision := must(store.Put(ctx, "seen", []byte("v")))
		height := func() uint64 { return must(store.cluster.Status(ctx)).Replicas[0].FinalHeight }
		before := height()
		const rounds = 10
		for range rounds {
			for _, level := range []client.Level{client.Strongest, client.Hybrid, client.Stale} {
				expect(t, "a page", keys(must(store.At(level).Range(ctx, Prefix("seen"))).Entries), []string{"seen"})
			}
			for e, err := range store.Watch(ctx, Prefix("seen"), revision) {
				expect(t, "a change", must(e, err).Key, "seen")
				break
			}
		}
		// The put's last blocks may come late, and on a slow enough machine a query uses the log.
		expect(t, "a block for each round", height()-before >= rounds, false)
		_, err := store.At(client.Stale).Put(ctx, "seen", nil)
		expect(t, "a stale write is refused", err != nil && strings.Contains(err.Error(), "only for reads"), true)
	})

	t.Run("both levels", func(t *testing.T) {
		call := must(store.Submit(ctx, Txn{Then: []Op{OpAdd("both", 7)}}))
		early := must(call.Wait(ctx, client.Hybrid))
		expect(t, "hybrid sum", early.Responses[0].Sum, int64(7))
		expect(t, "final result", must(call.Wait(ctx, client.BFT)), early)
	})

	t.Run("concurrent adds, then a restart", func(t *testing.T) {
		sums := make([]int64, 50)
		var adders sync.WaitGroup
		for i := range sums {
			adders.Go(func() {
				var err error
				if sums[i], err = store.Add(ctx, "n", 1); err != nil {
					t.Error(err)
				}
			})
		}
		adders.Wait()
		slices.Sort(sums)
		for i, sum := range sums {
			expect(t, "sum", sum, int64(i+1))
		}
		for i := range 4 {
			cluster.Stop(i)
		}
		for i := range 4 {
			cluster.Restart(i)
		}
		expect(t, "value", string(value("n")), "50")
	})
}
