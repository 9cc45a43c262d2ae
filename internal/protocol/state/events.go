package state

import (
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/duobft/duobft/internal/protocol/crypt"
	"github.com/duobft/duobft/internal/protocol/wire"
)

// Events are numbered from 1, and are part of the state, so every replica keeps the same ones. A block's
// events share records, and the oldest records are dropped once all weigh more than the budget.
const (
	eventBudget   = 64 << 20
	eventOverhead = 64 // what an event weighs beyond its topic and data
	// A command may spend firstEventWork on its first event beyond its limit. So an application can add a
	// small event to commands that were just within the limit before there were events.
	firstEventWork = 1 << 10
	// A record ends with the event that takes it past recordWeight, and a reply with the one that takes
	// it past replyWeight.
	recordWeight = 16 << 10
	replyWeight  = wire.MaxEvents * eventOverhead
	eventEnd     = "m" // the first key after eventSpace
)

// These texts are results, so they must be the same on every replica.
var (
	errNoEvents = errors.New("the application emitted an event, which the rules in force do not have, and the command was undone; run `duobft upgrade`")
	errEvent    = fmt.Errorf("the application emitted an event with a topic of more than %d bytes or data of more than %d MiB, and the command was undone",
		wire.MaxTopic, wire.MaxEvent>>20)
)

// CanEmit reports whether the rules in force have events.
func (tx *Tx) CanEmit() bool { return tx.config.HasQueries() }

// Emit adds an event, which is dropped if the command fails.
func (tx *Tx) Emit(topic string, data []byte) {
	switch {
	case !tx.admitWrite(nil):
	case !tx.CanEmit():
		tx.stop(errNoEvents)
	case len(topic) > wire.MaxTopic || len(data) > wire.MaxEvent:
		tx.stop(errEvent)
	default:
		work := operationWork + len(topic) + len(data)
		if tx.emitted == nil {
			tx.emitted = new([]wire.Event)
			tx.workLimit += min(work, firstEventWork)
		}
		*tx.emitted = append(*tx.emitted, wire.Event{Topic: topic, Data: clone(data)})
		tx.state.work += work
		tx.check()
	}
}

// EventWeight is what an event counts for against the limits on what is kept and sent.
func EventWeight(e wire.Event) int { return eventOverhead + len(e.Topic) + len(e.Data) }

// eventExtent says that the events in (dropped, added] are kept, and what they weigh.
type eventExtent struct{ dropped, added, weight uint64 }

func (v *layeredState) eventExtent(depth int) eventExtent {
	data := v.getAt(eventsKey, depth)
	if len(data) == 3*8 {
		return eventExtent{binary.BigEndian.Uint64(data), binary.BigEndian.Uint64(data[8:]), binary.BigEndian.Uint64(data[16:])}
	}
	if data != nil {
		v.final.fail(errDamaged)
	}
	return eventExtent{}
}

func eventKey(last uint64) string { return string(crypt.Text(eventSpace).Uint(last)) }

// decodeEvents returns a record's events, which keep it, and the position of the first.
func (v *layeredState) decodeEvents(record pair) (events []wire.Event, first uint64) {
	for rest := record.value; len(rest) > 0; {
		topic, afterTopic, okTopic := cutSized(rest, wire.MaxTopic)
		data, afterData, okData := cutSized(afterTopic, wire.MaxEvent)
		if !okTopic || !okData {
			events = nil
			break
		}
		events, rest = append(events, wire.Event{Topic: string(topic), Data: data}), afterData
	}
	if len(events) == 0 || len(record.key) != len(eventSpace)+8 {
		v.final.fail(errDamaged)
		return nil, 0
	}
	return events, binary.BigEndian.Uint64([]byte(record.key[len(eventSpace):])) + 1 - uint64(len(events))
}

// flushEvents writes what the running block has emitted so far, and drops the oldest events.
func (s *State) flushEvents() {
	if len(s.emitted) == 0 {
		return
	}
	extent := s.eventExtent(len(s.layers))
	var record []byte
	weight := 0
	for i, e := range s.emitted {
		record, weight = appendSized(appendSized(record, []byte(e.Topic)), e.Data), weight+EventWeight(e)
		if extent.added++; weight >= recordWeight || i == len(s.emitted)-1 {
			s.set(eventKey(extent.added), record)
			extent.weight += uint64(weight)
			record, weight = nil, 0
		}
	}
	s.emitted = nil
	if extent.weight > s.eventBudget {
		s.dropEvents(&extent)
	}
	s.set(eventsKey, make(crypt.Text, 0, 3*8).Uint(extent.dropped).Uint(extent.added).Uint(extent.weight))
}

// dropEvents goes a little below the budget, which saves the next blocks a scan.
func (s *State) dropEvents(extent *eventExtent) {
	for c := s.scan(eventKey(extent.dropped+1), eventEnd); extent.weight > s.eventBudget-s.eventBudget/4096 && s.final.fault == nil; {
		record, _ := c.next()
		events, _ := s.decodeEvents(record)
		for _, e := range events {
			extent.dropped, extent.weight = extent.dropped+1, extent.weight-uint64(EventWeight(e))
		}
		s.set(record.key, nil)
	}
}

// KeptEvents says that final state has the events from oldest up to but not including next.
func (s *State) KeptEvents() (oldest, next uint64, err error) {
	extent := s.eventExtent(0)
	return extent.dropped + 1, extent.added + 1, s.final.fault
}

// Events returns as many final events as one reply holds, from a position that is kept. They must not be changed.
func (s *State) Events(from uint64) (events []wire.Event, weight int, err error) {
	for start, more := eventKey(from), true; more && weight < replyWeight && s.final.fault == nil; {
		var records []pair
		records, more = s.final.chunk(start, eventEnd, largestChunk)
		for _, record := range records {
			all, first := s.decodeEvents(record)
			for i, e := range all {
				if first+uint64(i) >= from && weight < replyWeight {
					events, weight = append(events, e), weight+EventWeight(e)
				}
			}
			start = record.key + "\x00"
		}
	}
	return events, weight, s.final.fault
}
