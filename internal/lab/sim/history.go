package sim

import (
	"encoding/binary"
	"fmt"

	"github.com/duobft/duobft/internal/protocol/wire"
)

// Each answer names the sequence of commands that led to it, so the check of linearizability only has to
// verify one order. A search for that order takes exponential time when many commands wait through an outage.

// history is a sequence of commands: an earlier one, and one command more.
type history struct {
	earlier *history
	last    command
	length  int
	digest  uint64
	// events counts those that all its commands have emitted.
	events uint64
}

// register is the value that a history leaves in a register.
func (h *history) register(key byte) uint64 {
	for ; h.earlier != nil; h = h.earlier {
		if h.last.key == key && h.last.op == opSwap {
			return h.last.id
		} else if h.last.key == key && h.last.op == opDelete {
			break
		}
	}
	return 0
}

func (h *history) extends(prefix *history) bool {
	for h.length > prefix.length {
		h = h.earlier
	}
	return h == prefix
}

// sawFinal notes the history in a correct host's final state.
func (x *executionChecker) sawFinal(h *host, final *history) {
	if final != nil && final.extends(x.final) {
		x.final = final
	} else if final == nil || !x.final.extends(final) {
		x.c.fail("equal state", "%s has a final history that conflicts with another's", h.name)
	}
}

// extend records that a replica has run a command, and returns the digest of the longer history.
func (x *executionChecker) extend(digest uint64, cmd command, events int) uint64 {
	longer := mix(mix(digest^cmd.id) ^ uint64(events)<<16 ^ uint64(cmd.op)<<8 ^ uint64(cmd.key))
	if earlier := x.histories[digest]; earlier != nil && x.histories[longer] == nil {
		x.histories[longer] = &history{earlier, cmd, earlier.length + 1, longer, earlier.events + uint64(events)}
	}
	return longer
}

// mix is one step of SplitMix64.
func mix(x uint64) uint64 {
	x += 0x9e3779b97f4a7c15
	x = (x ^ x>>30) * 0xbf58476d1ce4e5b9
	x = (x ^ x>>27) * 0x94d049bb133111eb
	return x ^ x>>31
}

// observation is what an answer says of the state.
type observation struct {
	value   uint64
	version byte
	history *history
}

// observe decodes the result of a command. The history is nil if the result is malformed, or no replica ran it.
func (x *executionChecker) observe(cmd command, result wire.Result) observation {
	size := 8 + cmd.padding
	if result.Outcome != wire.OK || len(result.Value) != size+1+8 {
		return observation{}
	}
	return observation{binary.BigEndian.Uint64(result.Value), result.Value[size], x.histories[binary.BigEndian.Uint64(result.Value[size+1:])]}
}

func (call *Call) String() string {
	return fmt.Sprintf("%s's #%d, %+v from %d to %d,", call.client.name, call.sequence, call.command, call.began, call.ended)
}

func (x *executionChecker) checkLinearizable() {
	if err := x.linearize(); err != nil {
		x.c.fail("linearizability", "%v", err)
	}
}

func (x *executionChecker) linearize() error {
	seen, longest := map[*Call]observation{}, x.c.reads.acknowledged
	for _, call := range x.calls {
		result, known := call.result()
		if !known || call.changeProposal != nil || call.command.op == opFail && result.Outcome == wire.Failed {
			continue
		}
		o := x.observe(call.command, result)
		if o.history == nil || o.history.last.id != call.command.id {
			return fmt.Errorf("%v gave %v, which no replica computed for it", call, result)
		}
		if seen[call] = o; o.history.length > longest.length {
			longest = o.history
		}
	}
	order := make([]*history, longest.length+1)
	for h := longest; h != nil; h = h.earlier {
		order[h.length] = h
	}
	for _, call := range x.calls {
		if h := seen[call].history; h != nil && order[h.length] != h {
			return fmt.Errorf("%v and command %x ran in histories that conflict", call, longest.last.id)
		}
	}
	for _, r := range x.c.reads.promised {
		if order[r.history.length] != r.history {
			return fmt.Errorf("%v and command %x ran in histories that conflict", r, longest.last.id)
		}
	}
	if !longest.extends(x.final) && !x.final.extends(longest) {
		return fmt.Errorf("command %x ran in a history that conflicts with the final one", longest.last.id)
	}
	return x.replay(order[1:], seen)
}

// replay runs the commands on a model of the registers, and compares that with what the clients saw.
func (x *executionChecker) replay(order []*history, seen map[*Call]observation) error {
	var (
		values  [256]uint64
		version byte
		latest  *Call // of those so far, the last to begin
	)
	for _, h := range order {
		cmd, call := h.last, x.callOf(h.last.id)
		if call != nil && (latest == nil || call.began > latest.began) {
			latest = call
		}
		if o, known := seen[call]; known {
			switch {
			case o.history != h || cmd.op != call.command.op || cmd.key != call.command.key:
				return fmt.Errorf("%v ran twice, or as another command", call)
			case o.value != values[cmd.key]:
				return fmt.Errorf("%v read %x, where the register held %x", call, o.value, values[cmd.key])
			case o.version < version:
				return fmt.Errorf("%v ran under version %d, after another ran under %d", call, o.version, version)
			case call.ended < latest.began:
				return fmt.Errorf("%v ran after %v which began later than that", call, latest)
			}
			version = o.version
		}
		switch cmd.op {
		case opSwap:
			values[cmd.key] = cmd.id
		case opDelete:
			values[cmd.key] = 0
		}
	}
	return nil
}

// callOf is nil for the commands of Byzantine clients.
func (x *executionChecker) callOf(id uint64) *Call {
	if id == 0 || id > uint64(len(x.calls)) {
		return nil
	}
	return x.calls[id-1]
}
