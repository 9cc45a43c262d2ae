package caller

import (
	"testing"

	"github.com/duobft/duobft/internal/protocol/cluster"
	"github.com/duobft/duobft/internal/protocol/wire"
)

// ownRig has a node of its own, and has heard from every member.
func ownRig(t *testing.T, changes ...func(*cluster.Config)) *rig {
	r := newRig(t, changes...)
	r.Own = true
	r.Caller = New(r.Options)
	for from := range r.peers {
		r.Connected(from)
		r.notice(from, 0, 0)
	}
	r.expect(flag(r.Config.HasQueries(), "mute>0123"))
	return r
}

func TestTheOwnNodesWordIsEnough(t *testing.T) {
	r := ownRig(t, upgraded)
	r.SubmitCommand(wire.Command{Early: true, Patient: true})
	if r.expect("request>0").Sends[0].Message.(*wire.Request).Commands[0].Patient {
		t.Error("the members may hold back the votes that its node needs")
	}
	r.ReceiveOwn(reply(wire.Hybrid, "x", 0))
	r.expect("event x")
	final := reply(wire.Final, "y", 0, 1)
	r.ReceiveOwn(final)
	final.Results[0].Value[0] = '!'
	if !r.expect("event y final").Events[0].Undone {
		t.Error("the early answer is not undone")
	}

	r.LogQuery(nil, wire.Final)
	r.expect("request>0")
	r.ReceiveOwn(reply(wire.Final, "z", 1))
	r.expect("1=z own")

	r = ownRig(t, minBFT)
	r.submit(false)
	r.expect("request>0")
	r.ReceiveOwn(reply(wire.Hybrid, "x", 0))
	r.expect("event x final")
}

func TestTheOwnNodesWordIsNotEnoughForEverything(t *testing.T) {
	r := ownRig(t, upgraded)
	r.SubmitCommand(wire.Command{Receipt: true})
	r.submit(true)
	r.submit(true)
	r.expect("request>0")
	r.ReceiveOwn(reply(wire.Final, "x", 0))
	denied, alarmed := reply(wire.Final, "", 1), reply(wire.Hybrid, "x", 1)
	denied.Results[0].Outcome, alarmed.Alarm = wire.Denied, true
	r.ReceiveOwn(denied)
	r.ReceiveOwn(alarmed)
	r.Receive(0, r.evidence(2))
	r.ReceiveOwn(reply(wire.Hybrid, "x", 2))
	r.expect("evidence>0123")
}

func TestTheMembersAnswerWhileTheOwnNodeLags(t *testing.T) {
	r := ownRig(t, upgraded)
	r.submit(false)
	r.expect("request>0")
	r.Tick(r.NextTick())
	r.expect("unmute>0123, request>0123, request>own")
	r.Tick(r.NextTick())
	r.expect("request>0123, request>own")
	r.agree(reply(wire.Final, "x", 0))
	r.ReceiveOwn(reply(wire.Final, "x", 0))
	r.Connected(1)
	r.submit(false)
	r.expect("request>0, event x final")
	r.ReceiveOwn(reply(wire.Final, "y", 1))
	r.expect("mute>0123, event y final")
}

func TestOnlyAClientWithANodeRepeatsToIt(t *testing.T) {
	for r, want := range map[*rig]string{ownRig(t): "request>0123, request>own", readyRig(t, upgraded): "request>0123"} {
		r.submit(false)
		r.expect("request>0")
		r.Tick(r.NextTick())
		r.expect(want)
	}
}

func TestEventsComeFromTheOwnNodeWhileItKeepsUp(t *testing.T) {
	r := ownRig(t, upgraded)
	r.Subscribe(5)
	r.expect("from 5>own")
	m := events(5, "a:1", "b")
	r.ReceiveOwn(m)
	m.Events[0].Data[0] = '!'
	r.expectPoll("5: a1 b")
	r.Connected(1)
	r.expect("mute>1, from 7>own, ready 1")
	r.OwnRestarted()
	r.expect("from 7>own")

	r.advance(renewal)
	r.expect("from 7>0123, from 7>own")
	r.agree(events(7, "c"))
	r.expectPoll("7: c")
	r.expect("from 8>01, ready 1")
	r.ReceiveOwn(events(7, "c", "d"))
	r.expectPoll("8: d")
	r.expect("from 9>own, ready 1")

	r.Follow(r.Config.Draft(0))
	r.expect("from 9>own")
	r.ReceiveOwn(dropped(9, 20))
	r.expectPoll("9: oldest 20")
}

func TestOnlyTheOwnNodeAnswersALoggedQueryWhileItKeepsUp(t *testing.T) {
	r := ownRig(t)
	r.LogQuery(nil, wire.Final)
	r.submit(false)
	r.expect("request>0")
	r.agree(reply(wire.Final, "x", 0, 1))
	r.expect("event x final")
	r.Tick(r.NextTick())
	r.expect("request>0123, request>own")
	r.agree(reply(wire.Final, "x", 1))
	r.expect("1=x")
}
