package kv

import (
	"bytes"
	"cmp"
	"fmt"
	"slices"
	"strconv"

	"github.com/duobft/duobft"
	"github.com/duobft/duobft/internal/kvstore/kvop"
)

const (
	// A page ends once it holds pageBytes. With one more entry of the largest size, it still fits in a
	// result of maxResult bytes.
	pageBytes = 1 << 20
	maxResult = 2<<20 + 32<<10
	// pageReadBytes ends a page without values well before the engine's limit on work.
	pageReadBytes = 4 << 20
	// maxCompared limits the comparisons of written keys with unfinished reads. The engine does not
	// count them as work.
	maxCompared = 2 << 20
	// entryOverhead is the largest encoded size of an entry's numbers and lengths.
	entryOverhead = 48
)

var _ duobft.App = App

// Application returns the name and the version of [App], for [duobft.WithApplication].
func Application() duobft.Application { return duobft.Application{Name: "kv", Version: 1} }

// App is the key-value application. Pass it to [duobft.Start], with [Application].
//
// It emits events with the topic "kv", for [Client.Watch]. An application that embeds it must leave
// that topic to it.
func App(tx *duobft.Tx, command []byte) ([]byte, error) { return run(tx, command, retention) }

func run(tx *duobft.Tx, command []byte, retention int64) ([]byte, error) {
	txn, err := kvop.DecodeTxn(command)
	if err != nil {
		return nil, err
	}
	s := openStore(tx)
	ops, succeeded := s.choose(&txn)
	result := kvop.Result{Succeeded: succeeded, Responses: make([]kvop.Response, len(ops))}
	var unreadable error
	for i := range ops {
		result.Responses[i], err = s.apply(&ops[i])
		if err != nil && ops[i].Kind != kvop.Read {
			return nil, err
		}
		// As in etcd, a write's error comes before a read's.
		unreadable = cmp.Or(unreadable, err)
		s.returned += responseSize(&result.Responses[i])
		if s.compared > maxCompared {
			return nil, fmt.Errorf("%w: it has too many unfinished reads for the keys that it writes; split it", ErrResultTooLarge)
		}
		if s.returned > maxResult && !s.unlimited || s.tornRead {
			return nil, fmt.Errorf("%w: its reads come to more than one answer holds (2 MiB); read fewer keys in one transaction", ErrResultTooLarge)
		}
	}
	if unreadable != nil {
		return nil, unreadable
	}
	result.Revision = s.commit(retention)
	return result.Encode(), nil
}

func entrySize(e kvop.Entry) int { return entryOverhead + len(e.Key) + len(e.Value) }

func responseSize(r *kvop.Response) int {
	size := entryOverhead*(1+len(r.Leases)) + len(r.Next)
	for _, e := range r.Entries {
		size += entrySize(e)
	}
	return size
}

// choose evaluates t's conditions, and returns the operations to run and whether the conditions
// hold. Each nested transaction is followed by its own operations, and has Delta 1 if its
// conditions hold.
func (s *store) choose(t *kvop.Txn) (ops []kvop.Op, succeeded bool) {
	branch := t.Else
	if succeeded = !slices.ContainsFunc(t.If, s.fails); succeeded {
		branch = t.Then
	}
	if !slices.ContainsFunc(branch, func(op kvop.Op) bool { return op.Kind == kvop.Nested }) {
		return branch, succeeded
	}
	for _, op := range branch {
		var inner []kvop.Op
		if op.Kind == kvop.Nested {
			var held bool
			if inner, held = s.choose(op.Txn); held {
				op.Delta = 1
			}
		}
		ops = append(append(ops, op), inner...)
	}
	return ops, succeeded
}

func (s *store) fails(c kvop.Compare) bool {
	if !c.Ranged {
		e, _ := s.get(c.Key)
		return !holds(c, e)
	}
	empty := true
	for e := range s.scan(c.Key, c.End) {
		if empty = false; !holds(c, e) {
			return true
		}
	}
	return empty && !holds(c, kvop.Entry{})
}

func holds(c kvop.Compare, e kvop.Entry) bool {
	var order int
	switch c.Target {
	case kvop.Value:
		if e.Version == 0 {
			return false
		}
		order = bytes.Compare(e.Value, c.Value)
	case kvop.Version:
		order = cmp.Compare(e.Version, c.Number)
	case kvop.CreateRevision:
		order = cmp.Compare(e.CreateRevision, c.Number)
	case kvop.ModRevision:
		order = cmp.Compare(e.ModRevision, c.Number)
	case kvop.LeaseID:
		order = cmp.Compare(e.Lease, c.Number)
	}
	switch c.Relation {
	case kvop.Equal:
		return order == 0
	case kvop.NotEqual:
		return order != 0
	case kvop.Less:
		return order < 0
	default:
		return order > 0
	}
}

func (s *store) apply(op *kvop.Op) (response kvop.Response, err error) {
	switch op.Kind {
	case kvop.Get:
		if e, found := s.get(op.Key); found {
			response.Entries = []kvop.Entry{e}
		}
	case kvop.Put, kvop.Write:
		return s.write(op)
	case kvop.PutApart:
		response, err = s.write(op)
		s.endRevision()
	case kvop.Delete:
		if e, found := s.get(op.Key); found {
			s.delete(e)
			response.Number = 1
		}
	case kvop.Add:
		response.Number, err = s.add(op.Key, op.Delta)
	case kvop.Range:
		response = s.page(op)
	case kvop.DeleteRange, kvop.Remove:
		return s.remove(op)
	case kvop.Nested:
		response.Number = op.Delta
	case kvop.Read, kvop.ReadOn:
		return s.read(op)
	case kvop.Changes:
		return s.changes(op)
	case kvop.Head:
		response.Revision, response.Number = s.floor, s.size
	case kvop.Compact:
		err = s.compact(op.Revision)
	case kvop.Grant:
		return s.grant(op)
	case kvop.Renew, kvop.Revoke, kvop.Inspect:
		return s.useLease(op)
	case kvop.Leases:
		response = s.leasesAfter(op.Stamp)
	}
	return response, err
}

func (s *store) write(op *kvop.Op) (response kvop.Response, err error) {
	old, found := s.get(op.Key)
	value, leaseID := op.Value, op.Lease
	if op.KeepValue {
		value = old.Value
	}
	if op.KeepLease {
		leaseID = old.Lease
	}
	if err := s.put(old, value, leaseID); err != nil {
		return response, err
	}
	if !found && (op.KeepValue || op.KeepLease) {
		return response, fmt.Errorf("%w, so it has no value or lease to keep", kvop.ErrKeyNotFound)
	}
	if found && op.Previous {
		response.Entries = []kvop.Entry{old}
	}
	return response, nil
}

func (s *store) remove(op *kvop.Op) (response kvop.Response, err error) {
	for e := range s.scan(op.Key, op.End) {
		s.delete(e)
		response.Number++
		if !op.Previous {
			continue
		}
		if response.Entries = append(response.Entries, e); len(response.Entries) > kvop.MaxPage {
			return response, fmt.Errorf("%w: it returns over %d deleted keys; delete fewer at a time", ErrResultTooLarge, kvop.MaxPage)
		}
	}
	return response, nil
}

func (s *store) add(key string, delta int64) (int64, error) {
	e, found := s.get(key)
	var n int64
	if found {
		var err error
		if n, err = strconv.ParseInt(string(e.Value), 10, 64); err != nil {
			return 0, fmt.Errorf("%w; put one there, with no spaces or newline, or delete the key to start from 0", ErrNotInteger)
		}
	}
	sum := n + delta
	if (sum > n) != (delta > 0) {
		return 0, fmt.Errorf("%w: %d%+d; add less, or reset the key", ErrOverflow, n, delta)
	}
	return sum, s.put(e, strconv.AppendInt(nil, sum, 10), e.Lease)
}

func (s *store) page(op *kvop.Op) (page kvop.Response) {
	limit := int64(kvop.MaxPage)
	if op.Limit > 0 {
		limit = min(limit, op.Limit)
	}
	size, read := 0, 0
	for e := range s.scan(op.Key, op.End) {
		if int64(len(page.Entries)) == limit || size >= pageBytes || read >= pageReadBytes {
			page.More = true
			break
		}
		read += entrySize(e)
		if op.KeysOnly {
			e.Value = nil
		}
		size += entrySize(e)
		page.Entries = append(page.Entries, e)
	}
	return page
}
