package kv

import (
	"bytes"
	"cmp"
	"fmt"
	"strconv"

	"github.com/duobft/duobft"
	"github.com/duobft/duobft/internal/kvop"
)

const (
	// A page ends once it holds pageBytes, so with one more entry of the largest
	// size it still fits in a result of maxResult.
	pageBytes = 1 << 20
	maxResult = 2<<20 + 32<<10
	// pageReadBytes ends a page of keys alone well before the engine's limit on work.
	pageReadBytes = 4 << 20
	// entryOverhead is the most that an entry's numbers and lengths take.
	entryOverhead = 40
)

var _ duobft.App = App

// App is the key-value application, to pass to duobft.Start.
func App(tx *duobft.Tx, command []byte) ([]byte, error) {
	txn, err := kvop.DecodeTxn(command)
	if err != nil {
		return nil, err
	}
	s := openStore(tx)
	result, ops := kvop.Result{Succeeded: true}, txn.Then
	for _, c := range txn.If {
		if !s.holds(c) {
			result.Succeeded, ops = false, txn.Else
			break
		}
	}
	result.Responses = make([]kvop.Response, len(ops))
	size := 0
	for i := range ops {
		if result.Responses[i], err = s.apply(&ops[i]); err != nil {
			return nil, err
		}
		for _, e := range result.Responses[i].Entries {
			size += entrySize(e)
		}
		if size > maxResult {
			return nil, fmt.Errorf("%w: its reads come to more than 2 MiB; read fewer keys in one transaction", ErrResultTooLarge)
		}
	}
	result.Revision = s.commit()
	return result.Encode(), nil
}

func entrySize(e kvop.Entry) int { return entryOverhead + len(e.Key) + len(e.Value) }

func (s *store) holds(c kvop.Compare) bool {
	e, found := s.get(c.Key)
	var order int
	switch c.Target {
	case kvop.Value:
		if !found {
			return false
		}
		order = bytes.Compare(e.Value, c.Value)
	case kvop.Version:
		order = cmp.Compare(e.Version, c.Number)
	case kvop.CreateRevision:
		order = cmp.Compare(e.CreateRevision, c.Number)
	case kvop.ModRevision:
		order = cmp.Compare(e.ModRevision, c.Number)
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
	case kvop.Put:
		e, _ := s.get(op.Key)
		s.put(e, op.Value)
	case kvop.Delete:
		if _, found := s.get(op.Key); found {
			s.delete(op.Key)
			response.Number = 1
		}
	case kvop.Add:
		response.Number, err = s.add(op.Key, op.Delta)
	case kvop.Range:
		response = s.page(op)
	case kvop.DeleteRange:
		for e := range s.scan(op.Key, op.End) {
			s.delete(e.Key)
			response.Number++
		}
	}
	return response, err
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
	s.put(e, strconv.AppendInt(nil, sum, 10))
	return sum, nil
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
