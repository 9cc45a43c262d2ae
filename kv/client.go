package kv

import (
	"context"
	"iter"

	"github.com/duobft/duobft/client"
	"github.com/duobft/duobft/internal/kvstore/kvcall"
	"github.com/duobft/duobft/internal/kvstore/kvop"
)

// Client reads and writes the store of a cluster that runs [App]. It is safe for concurrent use.
type Client struct {
	cluster *client.Client
	level   client.Level
}

// New returns a Client that waits for the strongest level that the cluster has. The caller must
// still close c.
func New(c *client.Client) *Client { return &Client{cluster: c} }

// At returns a Client on the same connections that waits for the given level. With [client.Stale],
// a node's own client reads that node's state as it is, and writes are refused.
func (c *Client) At(level client.Level) *Client { return &Client{c.cluster, level} }

// Get returns a key's entry, and whether the key is present.
func (c *Client) Get(ctx context.Context, key string) (Entry, bool, error) {
	response, _, err := c.do(ctx, OpGet(key))
	if err != nil || len(response.Entries) == 0 {
		return Entry{}, false, err
	}
	return response.Entries[0], true, nil
}

// Put writes a key, and returns the revision of the write.
func (c *Client) Put(ctx context.Context, key string, value []byte) (int64, error) {
	_, revision, err := c.do(ctx, OpPut(key, value))
	return revision, err
}

// Delete removes a key, and reports whether it was present.
func (c *Client) Delete(ctx context.Context, key string) (bool, error) {
	response, _, err := c.do(ctx, OpDelete(key))
	return response.Deleted > 0, err
}

// DeleteRange removes the keys from start up to but not including end, and returns their number. An
// empty end means no end.
//
// It is atomic, so it fails and removes nothing if the range is too large for one command. The
// limit is about 4 MiB, where each key counts as its own length, its value's length and 300 bytes
// more.
func (c *Client) DeleteRange(ctx context.Context, start, end string) (int64, error) {
	response, _, err := c.do(ctx, OpDeleteRange(start, end))
	return response.Deleted, err
}

// Add adds delta to the decimal integer at a key, and returns the sum. An absent key counts as 0.
// Add can fail with [ErrNotInteger] or [ErrOverflow].
func (c *Client) Add(ctx context.Context, key string, delta int64) (int64, error) {
	response, _, err := c.do(ctx, OpAdd(key, delta))
	return response.Sum, err
}

// CompareAndSwap writes value if the key is present and holds old, and reports
// whether it did.
func (c *Client) CompareAndSwap(ctx context.Context, key string, old, value []byte) (bool, error) {
	result, err := c.Txn(ctx, Txn{If: []Condition{IfValue(key, Equal, old)}, Then: []Op{OpPut(key, value)}})
	return result.Succeeded, err
}

// Page holds the first entries of a [Range], as they were at one revision.
type Page struct {
	Entries []Entry
	// More says that the range continues after the last entry. [Range.After] selects the rest.
	More     bool
	Revision int64
}

// Range returns the first page of r. A page ends at r.Limit, at 4,096 entries,
// or once it holds 1 MiB. It is empty only if the range is.
func (c *Client) Range(ctx context.Context, r Range) (Page, error) {
	response, revision, err := c.do(ctx, OpRange(r))
	return Page{response.Entries, response.More, revision}, err
}

// List yields all entries of r in order, and stops after an error. It reads one page at a time.
// Each page is atomic, but later pages see later writes.
func (c *Client) List(ctx context.Context, r Range) iter.Seq2[Entry, error] {
	return func(yield func(Entry, error) bool) {
		for rest := r; ; {
			page, err := c.Range(ctx, rest)
			if err != nil {
				yield(Entry{}, err)
				return
			}
			for _, e := range page.Entries {
				if !yield(e, nil) {
					return
				}
			}
			if !page.More || len(page.Entries) == 0 {
				return
			}
			rest = rest.After(page.Entries[len(page.Entries)-1].Key)
		}
	}
}

// Txn runs a transaction. One that has no write in either branch is a query, and skips the log.
func (c *Client) Txn(ctx context.Context, txn Txn) (Result, error) {
	plain := txn.toKVOp()
	if err := plain.Check(); err != nil {
		return Result{}, err
	}
	data, err := kvcall.Run(ctx, c.cluster, c.level, plain)
	if err != nil {
		return Result{}, withKind(err)
	}
	return parseResult(plain, data)
}

func (c *Client) do(ctx context.Context, op Op) (Response, int64, error) {
	result, err := c.Txn(ctx, Txn{Then: []Op{op}})
	if err != nil || len(result.Responses) == 0 {
		return Response{}, 0, err
	}
	return result.Responses[0], result.Revision, nil
}

// Call is a transaction that has been submitted.
type Call struct {
	call *client.Call
	txn  kvop.Txn
}

// Submit sends a transaction without waiting for it. Use [Call.Wait] to get its result at either
// level, or at one level after the other. The transaction goes through the log, even if it only reads.
func (c *Client) Submit(ctx context.Context, txn Txn) (*Call, error) {
	plain := txn.toKVOp()
	if err := plain.Check(); err != nil {
		return nil, err
	}
	call, err := c.cluster.Submit(ctx, plain.Encode())
	if err != nil {
		return nil, err
	}
	return &Call{call, plain}, nil
}

// Wait returns the result once it has reached the given level. If an earlier Wait returned a hybrid
// result and the final one differs, the error is a [*client.UndoneError].
func (c *Call) Wait(ctx context.Context, level client.Level) (Result, error) {
	data, err := c.call.Wait(ctx, level)
	if err != nil {
		return Result{}, withKind(err)
	}
	return parseResult(c.txn, data)
}
