package kv

import (
	"encoding/binary"
	"iter"

	"github.com/duobft/duobft"
	"github.com/duobft/duobft/internal/kvstore/kvop"
	"github.com/duobft/duobft/internal/protocol/state"
)

// The first byte of a key in the application's state says what it holds.
const (
	pageSpace     = "e" // + the page's last revision and its number: a page of events
	oldSpace      = "h" // + a mod revision and the user's key: a record that was replaced
	liveSpace     = "k" // + the user's key: its record
	leaseSpace    = "m" // + a lease's id: its record
	attachedSpace = "n" // + a lease's id and the user's key: an empty value
	headKey       = kvop.HeadKey
	stampSpace    = "s" // + a lease's stamp: its id and TTL
)

// A record is its format, the create revision, mod revision, version and lease, and the value.
const (
	recordFormat = 2
	recordHead   = 1 + 4*8
)

// stepWork is the work that the engine counts for each operation on a Tx, in addition to its bytes.
const stepWork = 256

// head holds the store's counters. Every command that changes the store writes it, but within one
// block those writes cost as much as one.
type head struct {
	// revision is the last complete revision. Writes belong to the next one.
	revision int64
	// floor is the oldest revision that can be read. swept is the oldest whose events are all kept.
	floor, swept int64
	// weight is the size of the history as counted against retention. size is the bytes of all records.
	weight, size int64
	// pages counts the closed pages of events. pageWork is the work of sweeping the open page.
	pages, pageWork int64
	// stamp is the last stamp that a lease was given, and leases is the number of leases.
	stamp, leases int64
}

func (h *head) fields() [9]*int64 {
	return [...]*int64{&h.revision, &h.floor, &h.swept, &h.weight, &h.size, &h.pages, &h.pageWork, &h.stamp, &h.leases}
}

const headSize = 1 + 9*8

// store implements the data model on a Tx, for the duration of one command.
type store struct {
	tx *duobft.Tx
	// unlimited says that this is a read of a node's own state, which has no limit on work.
	unlimited bool
	head
	stored head
	// open is the page of the latest events, which is kept with the head.
	open []byte

	// pending holds the events of the revision in progress, one for each key. pendingAt indexes them by
	// key.
	pending   []event
	pendingAt map[string]int
	// summary has the bounds of the keys that the command's complete revisions changed.
	summary kvop.Summary
	// These measure the command so far: the bytes of its result, the work of its reads, the work of its
	// puts, the work of sweeping its deletions later, and its comparisons of keys with unfinished
	// reads.
	returned, scanned, written, deleted, compared int
	// unfinished holds the reads whose later pages will be read at the revision in progress. Another
	// write in such a range would make the pages inconsistent, and sets tornRead.
	unfinished []*kvop.Op
	tornRead   bool
}

func openStore(tx *duobft.Tx) *store {
	s := &store{tx: tx, unlimited: (*state.Tx)(tx).Unlimited(), head: head{revision: 1, floor: -1}}
	if data, found := tx.Get([]byte(headKey)); found {
		checkFormat(data, headSize)
		for i, field := range s.fields() {
			*field = number(data[1+8*i:])
		}
		s.open = data[headSize:]
	}
	s.stored = s.head
	return s
}

// commit ends the command's revision, saves the head if it has changed, tells watchers of any new
// revisions, and returns the store's revision.
func (s *store) commit(retention int64) int64 {
	s.endRevision()
	if s.head != s.stored {
		s.sweep(retention)
		data := append(make([]byte, 0, headSize+len(s.open)), recordFormat)
		for _, field := range s.fields() {
			data = appendNumber(data, *field)
		}
		s.tx.Set([]byte(headKey), append(data, s.open...))
	}
	if s.revision > s.stored.revision && (*state.Tx)(s.tx).CanEmit() {
		s.summary.First, s.summary.Last = s.stored.revision+1, s.revision
		(*state.Tx)(s.tx).Emit(kvop.Topic, s.summary.Encode())
	}
	return s.revision
}

// get returns a key's entry, and whether the key is present. The entry's Key is always set.
func (s *store) get(key string) (kvop.Entry, bool) {
	record, found := s.tx.Get([]byte(liveSpace + key))
	if !found {
		return kvop.Entry{Key: key}, false
	}
	return decodeRecord(key, record), true
}

// put writes a key. old is what get returned for it.
func (s *store) put(old kvop.Entry, value []byte, lease int64) error {
	e := kvop.Entry{Key: old.Key, Value: value, CreateRevision: old.CreateRevision, ModRevision: s.revision + 1, Version: old.Version + 1, Lease: lease}
	if old.Version == 0 {
		e.CreateRevision = e.ModRevision
	}
	s.detach(old)
	if err := s.attach(e); err != nil {
		return err
	}
	s.recordChange(old, false)
	s.tx.Set([]byte(liveSpace+e.Key), encodeRecord(e))
	s.size += recordSize(e)
	s.written += stepWork + int(recordSize(e))
	return nil
}

func (s *store) delete(old kvop.Entry) {
	s.detach(old)
	s.recordChange(old, true)
	s.tx.Delete([]byte(liveSpace + old.Key))
}

func (s *store) scan(start, end string) iter.Seq[kvop.Entry] {
	return func(yield func(kvop.Entry) bool) {
		if end == start+"\x00" {
			if e, found := s.get(start); found {
				yield(e)
			}
			return
		}
		to := endOf(liveSpace)
		if end != "" {
			to = []byte(liveSpace + end)
		}
		for key, record := range s.tx.Scan([]byte(liveSpace+start), to) {
			if !yield(decodeRecord(string(key[len(liveSpace):]), record)) {
				return
			}
		}
	}
}

func recordSize(e kvop.Entry) int64 { return int64(recordHead + len(e.Key) + len(e.Value)) }

func encodeRecord(e kvop.Entry) []byte {
	record := append(make([]byte, 0, recordHead+len(e.Value)), recordFormat)
	return append(appendNumber(record, e.CreateRevision, e.ModRevision, e.Version, e.Lease), e.Value...)
}

func decodeRecord(key string, record []byte) kvop.Entry {
	checkFormat(record, recordHead)
	return kvop.Entry{
		Key: key, Value: record[recordHead:],
		CreateRevision: number(record[1:]), ModRevision: number(record[9:]), Version: number(record[17:]), Lease: number(record[25:]),
	}
}

func checkFormat(record []byte, size int) {
	if len(record) < size || record[0] != recordFormat {
		// Only another application or release can have written it. The engine
		// undoes the command and logs this.
		panic("kv: a stored record has an unknown format; run the release that wrote it")
	}
}

// keyIn makes a key of the state from a key space, a number and a user's key.
func keyIn(space string, n int64, key string) []byte {
	return append(appendNumber(append(make([]byte, 0, 9+len(key)), space...), n), key...)
}

// endOf returns the first key after all keys that start with prefix.
func endOf(prefix string) []byte { return []byte(Prefix(prefix).End) }

func number(data []byte) int64 { return int64(binary.BigEndian.Uint64(data)) }

func appendNumber(data []byte, numbers ...int64) []byte {
	for _, n := range numbers {
		data = binary.BigEndian.AppendUint64(data, uint64(n))
	}
	return data
}
