package kv

import (
	"encoding/binary"
	"iter"

	"github.com/duobft/duobft"
	"github.com/duobft/duobft/internal/kvop"
)

// The first byte of a key in the application's state says what it holds.
const (
	liveSpace   = "k" // + the user's key: its record
	liveEnd     = "l"
	revisionKey = "r"
)

// A record is its format, the create revision, mod revision and version, and the value.
const (
	recordFormat = 1
	recordHead   = 1 + 3*8
)

// store lays the data model over a Tx for the length of one command.
type store struct {
	tx *duobft.Tx
	// revision is the store's before the command, whose writes all take the next.
	revision int64
	written  bool
}

func openStore(tx *duobft.Tx) store {
	s := store{tx: tx, revision: 1}
	if value, found := tx.Get([]byte(revisionKey)); found {
		s.revision = number(value)
	}
	return s
}

// commit returns the store's revision after the command.
func (s *store) commit() int64 {
	if !s.written {
		return s.revision
	}
	s.tx.Set([]byte(revisionKey), appendNumber(make([]byte, 0, 8), s.revision+1))
	return s.revision + 1
}

// get returns an entry that has its Key even if it is absent.
func (s *store) get(key string) (kvop.Entry, bool) {
	record, found := s.tx.Get([]byte(liveSpace + key))
	if !found {
		return kvop.Entry{Key: key}, false
	}
	return decodeRecord(key, record), true
}

// put replaces e, which get returned.
func (s *store) put(e kvop.Entry, value []byte) {
	if e.Version == 0 {
		e.CreateRevision = s.revision + 1
	}
	record := append(make([]byte, 0, recordHead+len(value)), recordFormat)
	record = appendNumber(appendNumber(appendNumber(record, e.CreateRevision), s.revision+1), e.Version+1)
	s.tx.Set([]byte(liveSpace+e.Key), append(record, value...))
	s.written = true
}

func (s *store) delete(key string) {
	s.tx.Delete([]byte(liveSpace + key))
	s.written = true
}

func (s *store) scan(start, end string) iter.Seq[kvop.Entry] {
	from, to := liveSpace+start, liveEnd
	if end != "" {
		to = liveSpace + end
	}
	records := s.tx.Scan([]byte(from), []byte(to))
	return func(yield func(kvop.Entry) bool) {
		for key, record := range records {
			if !yield(decodeRecord(string(key[len(liveSpace):]), record)) {
				return
			}
		}
	}
}

func decodeRecord(key string, record []byte) kvop.Entry {
	if len(record) < recordHead || record[0] != recordFormat {
		// Only another application or release can have written it. The engine
		// undoes the command and logs this.
		panic("kv: a stored record has an unknown format; run the release that wrote it")
	}
	return kvop.Entry{
		Key: key, Value: record[recordHead:],
		CreateRevision: number(record[1:]), ModRevision: number(record[9:]), Version: number(record[17:]),
	}
}

func number(data []byte) int64 { return int64(binary.BigEndian.Uint64(data)) }

func appendNumber(data []byte, n int64) []byte { return binary.BigEndian.AppendUint64(data, uint64(n)) }
