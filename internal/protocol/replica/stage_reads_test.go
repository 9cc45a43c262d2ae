package replica_test

import (
	"fmt"
	"slices"

	"github.com/duobft/duobft/internal/protocol/cluster"
	"github.com/duobft/duobft/internal/protocol/membership"
	"github.com/duobft/duobft/internal/protocol/state"
	"github.com/duobft/duobft/internal/protocol/wire"
)

var (
	probes    rule = is[*wire.Probe]
	positions rule = is[*wire.Position]
	reading        = either(probes, positions)
)

// journal is count with two more commands. "?name" reads how often a name has run, and
// "!topic size" emits an event.
func journal(tx *state.Tx, command []byte) ([]byte, error) {
	var name string
	var size uint32
	if len(command) == 0 {
		return nil, nil
	}
	_, _ = fmt.Sscan(string(command[1:]), &name, &size) // absent is 0
	size = min(size, wire.MaxEvent)
	switch command[0] {
	case '?':
		times, _ := tx.Get([]byte(name))
		return append([]byte(name+"="), append(times, make([]byte, size)...)...), nil
	case '!':
		tx.Emit(name, make([]byte, size))
		return []byte("emitted"), nil
	}
	return count(tx, command)
}

// upgraded puts the rules that have queries in force, runs journal, and lets alice observe.
func upgraded(s *stage) {
	s.config.Rules = cluster.Rules{Engine: cluster.NewestEngine, Version: 1}
	s.config.Clients[0].Observer = true
	s.everyoneRuns(journal)
}

// withClients adds the keys of so many more clients, from number 2 on. All may observe.
func withClients(more int) setting {
	return func(s *stage) {
		for id := 2; id < 2+more; id++ {
			s.config.Clients = append(s.config.Clients, cluster.Client{Name: fmt.Sprint("client", id), Key: keyOf("client", id).Public(), Observer: true})
		}
	}
}

// attach connects a new route of a client to one replica.
func (s *stage) attach(id, client int) wire.Route {
	s.nonce++
	route := wire.Route{Client: keyOf("client", client).Public(), Nonce: s.nonce}
	s.nodes[id].Attach(route)
	return route
}

// changeable makes the configuration complete enough for a change.
func changeable(s *stage) {
	administered(s)
	for id := range s.config.Replicas {
		s.config.Replicas[id].ID, s.config.Replicas[id].Address = id, fmt.Sprint("host:", 1+id)
	}
}

// flagged signs one command with its flags, in a session of its own.
func (s *stage) flagged(command wire.Command) *wire.Request {
	fields := s.request("unsent").RequestFields
	fields.Commands = []wire.Command{command}
	request, err := wire.SignRequest(s.config.ID, alice, fields)
	s.expect(err == nil, "a signed request: %v", err)
	return request
}

// change ends the configuration.
func (s *stage) change() *wire.Request {
	next := s.config.Draft(membership.Now)
	next.Clients = next.Clients[:1]
	proposal := membership.NewChange(s.config, next)
	proposal.Approve(administrator)
	return s.flagged(wire.Command{System: true, Body: proposal.Encode()})
}

// brokenUSIGOf is evidence against a member.
func (s *stage) brokenUSIGOf(id int) *wire.Evidence {
	e := &wire.Evidence{Replica: id}
	e.A, e.B = s.domain.Attestation(wire.Ref{Height: 9}, e.A.Signature), s.domain.Attestation(wire.Ref{Height: 9, Digest: [32]byte{1}}, e.B.Signature)
	e.A.Signature, e.B.Signature = keyOf("usig", id).Sign(e.A.Text(s.config.ID)), keyOf("usig", id).Sign(e.B.Text(s.config.ID))
	return e
}

func askFor(names ...string) (bodies [][]byte) {
	for _, name := range names {
		bodies = append(bodies, state.AppQuery([]byte("?"+name)))
	}
	return bodies
}

// ownRead is a read that a node has begun.
type ownRead struct {
	s      *stage
	n      *node
	level  wire.Level
	ticket uint64
}

func (s *stage) read(id int, level wire.Level) ownRead {
	r := ownRead{s: s, n: s.nodes[id], level: level}
	s.turn(r.n, func() { r.ticket = r.n.BeginRead(level) })
	return r
}

// outcome is "waits", "log", or how often "a" has run in the state that the read was given.
func (r ownRead) outcome() string {
	for _, reads := range r.n.reads {
		if reads.Level == r.level && reads.Through >= r.ticket {
			return runsOfA(reads.View)
		}
	}
	return "waits"
}

func runsOfA(view *state.View) string {
	if view == nil {
		return "log"
	}
	result, err := view.Query("", askFor("a")[0])
	if err != nil {
		return err.Error()
	}
	return string(result.Value)
}

func (r ownRead) ended() bool { return r.outcome() != "waits" }

func (r ownRead) expect(want string) {
	r.s.t.Helper()
	r.s.expect(r.outcome() == want, "read %d at replica %d gives %q, not %q", r.ticket, r.n.id, want, r.outcome())
}

// rounds takes the probes that a replica has sent so far, once each.
func (s *stage) rounds(id int) (sent []wire.Probe) {
	for _, p := range s.everSent(probes, from(id)) {
		sent = append(sent, *p.Message.(*wire.Probe))
	}
	s.sent = slices.DeleteFunc(s.sent, all(probes, from(id)))
	return slices.Compact(sent)
}

func (n *node) size(of string) (got int) {
	n.Sizes(func(name string, size, _ int) {
		if name == of {
			got = size
		}
	})
	return got
}
