package kv

import "context"

// PutWithReceipt is Put with a receipt, as from TxnWithReceipt.
func (c *Client) PutWithReceipt(ctx context.Context, key string, value []byte) (revision int64, receipt []byte, err error) {
	result, receipt, err := c.TxnWithReceipt(ctx, Txn{Then: []Op{OpPut(key, value)}})
	return result.Revision, receipt, err
}

// TxnWithReceipt is Txn with a receipt, which client.VerifyReceipt checks. It waits
// for the final result, whatever the Client's level. A transaction that the cluster
// ran and refused has both a receipt and an error.
func (c *Client) TxnWithReceipt(ctx context.Context, txn Txn) (Result, []byte, error) {
	plain := txn.plain()
	if err := plain.Check(); err != nil {
		return Result{}, nil, err
	}
	data, receipt, err := c.cluster.DoWithReceipt(ctx, plain.Encode())
	if err != nil {
		return Result{}, receipt, typed(err)
	}
	result, err := parseResult(plain, data)
	return result, receipt, err
}
