// Package kvop defines the commands and results of the key-value store, and their encoding. Package
// kv uses it on both the client and the replicas. The etcd gateway also uses the operations that kv
// does not export, such as leases.
//
// A command is a [Txn] of [Op] values, and its answer is a [Result]. Start with the list of kinds
// under [Kind]. codec.go has the encoding, and summary.go the event that a command emits.
package kvop

import (
	"cmp"
	"errors"
	"fmt"
)

// Limits on a command.
const (
	MaxKey   = 4 << 10
	MaxValue = 1 << 20
	// MaxOps limits each of a transaction's three lists.
	MaxOps = 128
	// MaxParts limits the conditions and operations of a command, nested ones included.
	MaxParts = 4096
	// MaxLeases limits the leases of a store, and MaxTTL the seconds of each.
	MaxLeases = 1 << 16
	MaxTTL    = 9_000_000_000
)

// HeadKey is where the application's state has the store's counters. Every command that writes changes
// one of them, so a state of the key-value store is empty or has this key.
const HeadKey = "r"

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
	ErrCompacted      = errors.New("the revision has been compacted")
	ErrFutureRevision = errors.New("the revision is in the future")
	ErrKeyNotFound    = errors.New("the key is absent")
	ErrLeaseNotFound  = errors.New("there is no such lease")
	ErrLeaseExists    = errors.New("the lease exists")
	ErrLeaseFull      = errors.New("the lease holds too much")
	ErrTooManyLeases  = errors.New("there are too many leases")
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

	// PutApart is a Put of Value that ends its revision, so that unrelated writes can share a command
	// and still get separate revisions.
	PutApart
	// Nested runs Txn, whose conditions see the state before the command. Its Response has
	// Number 1 if they held, and is followed by those of the branch that ran.
	Nested
	// Write is a Put of Value with Lease, Previous, KeepValue and KeepLease.
	Write
	// Remove is a DeleteRange up to End. With Previous, it returns the deleted entries.
	Remove
	// Read counts the keys to End at Revision, or now if that is 0, and returns the first Limit
	// of them, as KeysOnly and CountOnly allow. With More, the rest start at Next at Revision.
	// With a Skip other than 0, it may leave the keys after the first Limit to a later page, uncounted.
	Read
	// Changes returns the events up to End, starting at Revision and leaving out the first Skip events
	// of that revision. Each event is two Entries: the new one and, with Previous, the old one. Version
	// 0 means that there is none. The next call starts at the Response's Revision, and skips Number.
	Changes
	// Head returns the oldest revision that can be read as Revision, and the store's bytes as Number.
	Head
	// Compact makes Revision the oldest that can be read.
	Compact
	// Grant creates Lease with the given TTL, and returns it.
	Grant
	// Renew gives Lease a new stamp, and returns it.
	Renew
	// Revoke ends Lease and deletes its keys. Given a Stamp that the lease
	// does not have, it changes nothing and returns the lease.
	Revoke
	// Inspect returns Lease and, unless CountOnly, its keys from Key on. With More, the rest start at Next.
	Inspect
	// Leases returns the leases with stamps above Stamp, in that order, and the count of all as Number.
	Leases
	// ReadOn is a Read of a later page. It still succeeds if a Compact has run since the first page.
	ReadOn
)

// Op is one operation. A range is [Key, End), where an empty End means no end.
type Op struct {
	Kind     Kind
	Key, End string
	Value    []byte
	Delta    int64
	Limit    int64 // 0 means as many as fit
	KeysOnly bool

	CountOnly, Previous, KeepValue, KeepLease bool
	Revision, Skip, Lease, TTL, Stamp         int64
	Txn                                       *Txn
}

// Holds reports whether key is in [start, end), where an empty end means no end.
func Holds(start, end, key string) bool { return key >= start && (end == "" || key < end) }

// Target says what a Compare looks at.
type Target uint8

// These are the properties of a key that a Compare can test.
const (
	Value Target = iota + 1
	Version
	CreateRevision
	ModRevision
	LeaseID
)

// Relation says how a Compare compares its target with its operand.
type Relation uint8

// These are the relations, with the target on the left.
const (
	Equal Relation = iota + 1
	NotEqual
	Less
	Greater
)

// Compare is a condition on one key or, if Ranged, on every key in [Key, End).
// Its operand is Value or Number, as Target says.
type Compare struct {
	Key, End string
	Ranged   bool
	Target   Target
	Relation Relation
	Value    []byte
	Number   int64
}

// Txn is a command. A single operation is sent as a Txn with no conditions.
type Txn struct {
	If         []Compare
	Then, Else []Op
}

// Entry is a key as a read returns it.
type Entry struct {
	Key                                  string
	Value                                []byte
	CreateRevision, ModRevision, Version int64
	Lease                                int64
}

// Lease is a lease's record. It holds no time, because replicas share no clock. Gateways time a
// lease by watching its Stamp, which changes with each renewal and is never used twice in a store.
type Lease struct{ ID, TTL, Stamp int64 }

// Response answers one Op.
type Response struct {
	Entries []Entry // Get, Range
	More    bool    // Range
	Number  int64   // Add: the sum. Delete, DeleteRange: how many keys were removed.

	// The comment on each Kind says how it uses these.
	Next     string
	Revision int64
	Leases   []Lease
}

// Result answers a Txn.
type Result struct {
	Revision  int64
	Succeeded bool
	Responses []Response
}

// Command encodes a transaction that runs ops with no condition.
func Command(ops ...Op) []byte { return Txn{Then: ops}.Encode() }

// ReadOnly reports whether t cannot write, whichever of its conditions hold.
func (t Txn) ReadOnly() bool {
	for _, ops := range [][]Op{t.Then, t.Else} {
		for i := range ops {
			switch op := &ops[i]; op.Kind {
			case Get, Range, Read, ReadOn, Changes, Head, Inspect, Leases:
			case Nested:
				if !op.Txn.ReadOnly() {
					return false
				}
			default:
				return false
			}
		}
	}
	return true
}

// Check reports the first way in which t breaks the limits.
func (t Txn) Check() error {
	if n := max(len(t.If), len(t.Then), len(t.Else)); n > MaxOps {
		return tooManyOps(uint64(n))
	}
	for _, c := range t.If {
		if c.Target < Value || c.Target > LeaseID || c.Relation < Equal || c.Relation > Greater {
			return fmt.Errorf("%w: a condition has an unknown target or relation", ErrMalformed)
		}
		if err := cmp.Or(checkPair(c.Key, c.Value), checkBounds(c.Key, c.End)); err != nil {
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
	case Get, Put, Delete, Add, PutApart, Write:
		return checkPair(op.Key, op.Value)
	case Nested:
		return op.Txn.Check()
	case Grant:
		if op.Lease == 0 || op.TTL < 1 || op.TTL > MaxTTL {
			return fmt.Errorf("%w: a lease needs an id other than 0, and from 1 to %d seconds", ErrMalformed, int64(MaxTTL))
		}
		return nil
	case Range, DeleteRange, Remove, Read, ReadOn, Changes, Head, Compact, Renew, Revoke, Inspect, Leases:
		if op.Limit < 0 {
			return fmt.Errorf("%w: a range has a negative limit; use 0 for as many keys as fit", ErrMalformed)
		}
		return checkBounds(op.Key, op.End)
	}
	return fmt.Errorf("%w: operation %d is unknown", ErrMalformed, op.Kind)
}

func checkBounds(start, end string) error {
	// The bound just after the longest key is one byte longer.
	if n := max(len(start), len(end)); n > MaxKey+1 {
		return keyTooLarge(n)
	}
	return nil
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
