// Package kvop is the encoding of the key-value application's commands and
// results, for its client and for tools that have none.
package kvop

import (
	"errors"
	"fmt"
)

// Limits on a command.
const (
	MaxKey   = 4 << 10
	MaxValue = 1 << 20
	// MaxOps limits each of a transaction's three lists.
	MaxOps = 128
)

// The application's errors. Each reaches the client as a text that starts with one of these.
var (
	ErrEmptyKey       = errors.New("the key is empty")
	ErrKeyTooLarge    = errors.New("the key is too large")
	ErrValueTooLarge  = errors.New("the value is too large")
	ErrTooManyOps     = errors.New("the transaction is too long")
	ErrResultTooLarge = errors.New("the transaction's result is too large")
	ErrNotInteger     = errors.New("the value is not a 64-bit decimal integer")
	ErrOverflow       = errors.New("the sum does not fit in 64 bits")
	ErrMalformed      = errors.New("not a key-value message")
)

// Kind says what an Op does.
type Kind uint8

// The kinds of Op, and the fields that each uses besides Key.
const (
	Get Kind = iota + 1
	Put      // Value
	Delete
	Add         // Delta
	Range       // End, Limit, KeysOnly
	DeleteRange // End
)

// Op is one operation. A range is [Key, End), where an empty End means no end.
type Op struct {
	Kind     Kind
	Key, End string
	Value    []byte
	Delta    int64
	Limit    int64 // 0 means as many as fit
	KeysOnly bool
}

// Target says what a Compare looks at.
type Target uint8

// The targets.
const (
	Value Target = iota + 1
	Version
	CreateRevision
	ModRevision
)

// Relation says how the target must stand to the operand.
type Relation uint8

// The relations.
const (
	Equal Relation = iota + 1
	NotEqual
	Less
	Greater
)

// Compare is a condition on one key. Its operand is Value or Number, as Target says.
type Compare struct {
	Key      string
	Target   Target
	Relation Relation
	Value    []byte
	Number   int64
}

// Txn is a command. A lone operation is a Txn with nothing else in it.
type Txn struct {
	If         []Compare
	Then, Else []Op
}

// Entry is a key as a read returns it.
type Entry struct {
	Key                                  string
	Value                                []byte
	CreateRevision, ModRevision, Version int64
}

// Response answers one Op.
type Response struct {
	Entries []Entry // Get, Range
	More    bool    // Range
	Number  int64   // Add: the sum. Delete, DeleteRange: how many keys went.
}

// Result answers a Txn.
type Result struct {
	Revision  int64
	Succeeded bool
	Responses []Response
}

// Command encodes a transaction that runs ops with no condition.
func Command(ops ...Op) []byte { return Txn{Then: ops}.Encode() }

// Check reports the first way in which t breaks the limits.
func (t Txn) Check() error {
	if n := max(len(t.If), len(t.Then), len(t.Else)); n > MaxOps {
		return tooManyOps(uint64(n))
	}
	for _, c := range t.If {
		if c.Target < Value || c.Target > ModRevision || c.Relation < Equal || c.Relation > Greater {
			return fmt.Errorf("%w: a condition has an unknown target or relation", ErrMalformed)
		}
		if err := checkPair(c.Key, c.Value); err != nil {
			return err
		}
	}
	for _, ops := range [][]Op{t.Then, t.Else} {
		for i := range ops {
			if err := ops[i].check(); err != nil {
				return err
			}
		}
	}
	return nil
}

func (op *Op) check() error {
	switch op.Kind {
	case Get, Put, Delete, Add:
		return checkPair(op.Key, op.Value)
	case Range, DeleteRange:
		// The bound just after the longest key is one byte longer.
		if n := max(len(op.Key), len(op.End)); n > MaxKey+1 {
			return keyTooLarge(n)
		}
		if op.Limit < 0 {
			return fmt.Errorf("%w: a range has a negative limit; use 0 for as many keys as fit", ErrMalformed)
		}
		return nil
	}
	return fmt.Errorf("%w: operation %d is unknown", ErrMalformed, op.Kind)
}

func checkPair(key string, value []byte) error {
	switch {
	case key == "":
		return fmt.Errorf("%w; give it at least one byte", ErrEmptyKey)
	case len(key) > MaxKey:
		return keyTooLarge(len(key))
	case len(value) > MaxValue:
		return fmt.Errorf("%w: it has %d bytes, and the limit is %d (1 MiB); split it over several keys",
			ErrValueTooLarge, len(value), MaxValue)
	}
	return nil
}

func keyTooLarge(size int) error {
	return fmt.Errorf("%w: it has %d bytes, and the limit is %d (4 KiB); use a shorter key, or a hash of this one",
		ErrKeyTooLarge, size, MaxKey)
}

func tooManyOps(count uint64) error {
	return fmt.Errorf("%w: it has a list of %d conditions or operations, and the limit is %d; split it",
		ErrTooManyOps, count, MaxOps)
}
