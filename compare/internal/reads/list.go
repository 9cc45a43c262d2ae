package reads

import (
	"bytes"
	"context"
	"crypto/rand"
	"fmt"

	"go.etcd.io/etcd/api/v3/etcdserverpb"
	"golang.org/x/sync/errgroup"
)

// A transaction stays below the limit of 128 operations that both stores have.
const keysInTxn, writers = 100, 8

// Keys is a numbered set of keys, whose values have Size bytes.
type Keys struct {
	// Prefix ends in a slash.
	Prefix      string
	Count, Size int
}

func (k Keys) key(n int) []byte { return fmt.Appendf(nil, "%s%09d", k.Prefix, n) }

func (k Keys) end() []byte { return []byte(k.Prefix + "\xff") }

func (k Keys) put(n int) *etcdserverpb.PutRequest {
	put := &etcdserverpb.PutRequest{Key: k.key(n), Value: make([]byte, k.Size)}
	_, _ = rand.Read(put.Value) // documented never to fail
	label(put.Value, put.Key)
	return put
}

// Fill writes each key once.
func (k Keys) Fill(ctx context.Context, store etcdserverpb.KVClient) error {
	group, grouped := errgroup.WithContext(ctx)
	group.SetLimit(writers)
	for first := 0; first < k.Count && grouped.Err() == nil; first += keysInTxn {
		group.Go(func() error {
			txn := new(etcdserverpb.TxnRequest)
			for n := first; n < min(first+keysInTxn, k.Count); n++ {
				txn.Success = append(txn.Success, &etcdserverpb.RequestOp{Request: &etcdserverpb.RequestOp_RequestPut{RequestPut: k.put(n)}})
			}
			_, err := store.Txn(grouped, txn)
			return err
		})
	}
	if err := group.Wait(); err != nil {
		return err
	}
	return ctx.Err()
}

// List reads all the keys in linearizable pages, at the revision of the first page, as Kubernetes does.
func (k Keys) List(ctx context.Context, store etcdserverpb.KVClient, pageSize int) error {
	request := &etcdserverpb.RangeRequest{Key: []byte(k.Prefix), RangeEnd: k.end(), Limit: int64(pageSize)}
	for read := 0; read < k.Count; {
		page, err := store.Range(ctx, request)
		if err != nil {
			return fmt.Errorf("after %d keys: %w", read, err)
		}
		left := k.Count - read
		if len(page.Kvs) != min(left, pageSize) || page.Count != int64(left) || page.More != (left > pageSize) {
			return fmt.Errorf("with %d keys left, a page has %d of them, a count of %d and more = %t", left, len(page.Kvs), page.Count, page.More)
		}
		for _, entry := range page.Kvs {
			if want := k.key(read); !bytes.Equal(entry.Key, want) {
				return fmt.Errorf("a page has the key %s in place of %s", entry.Key, want)
			} else if err := checkValue(entry.Value, want, k.Size); err != nil {
				return err
			}
			read++
		}
		request.Key = append(k.key(read-1), 0)
		if request.Revision == 0 {
			request.Revision = page.GetHeader().GetRevision()
		}
	}
	return nil
}
