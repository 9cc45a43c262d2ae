package caller

import (
	"bytes"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/duobft/duobft/internal/protocol/cluster"
	"github.com/duobft/duobft/internal/protocol/read"
	"github.com/duobft/duobft/internal/protocol/usig"
	"github.com/duobft/duobft/internal/protocol/wire"
)

func upgraded(c *cluster.Config) { c.Rules = cluster.Rules{Engine: cluster.NewestEngine, Version: 1} }

// expect drains, and compares the output in words: each message with where it goes, and then the rest.
func (r *rig) expect(want string) Output {
	r.t.Helper()
	out := r.Drain()
	var words []string
	for i, s := range out.Sends {
		if text := describe(s.Message); i > 0 && text == describe(out.Sends[i-1].Message) {
			words[len(words)-1] += fmt.Sprint(s.To)
		} else {
			words = append(words, fmt.Sprint(text, ">", s.To))
		}
	}
	for _, m := range out.Own {
		words = append(words, describe(m)+">own")
	}
	for _, e := range out.Events {
		words = append(words, fmt.Sprintf("event %s%s", e.Result.Value, flag(e.Final, " final")))
	}
	for _, a := range out.Answers {
		words = append(words, fmt.Sprintf("%d=%s%s%s", a.ID, a.Result.Value, flag(a.Own, " own"), flag(a.TooOld, "too old")))
	}
	for _, id := range out.Ready {
		words = append(words, fmt.Sprint("ready ", id))
	}
	if got := strings.Join(words, ", "); got != want {
		r.t.Fatalf("at %v, got %q, want %q", r.now, got, want)
	}
	return out
}

func flag(set bool, text string) string {
	if set {
		return text
	}
	return ""
}

func describe(message wire.ToReplica) string {
	switch m := message.(type) {
	case *wire.Query:
		bodies := fmt.Sprintf("%.4s", m.Bodies)
		if len(m.Bodies) > 4 {
			bodies = fmt.Sprint("×", len(m.Bodies))
		}
		return "query" + bodies + flag(m.Level == wire.Hybrid, " hybrid") + flag(m.Probe.Signed, " signed") + flag(m.Slot > 0, fmt.Sprint(" at ", m.Slot))
	case *wire.Request:
		return "request"
	case *wire.Subscribe:
		return fmt.Sprint("from ", m.From)
	case *wire.Mute:
		return flag(m.Off, "un") + "mute"
	}
	return "evidence"
}

func (r *rig) query(level wire.Level, bodies ...string) {
	r.t.Helper()
	for _, body := range bodies {
		if _, ok := r.SubmitQuery([]byte(body), level); !ok {
			r.t.Fatal("SubmitQuery found no room")
		}
	}
}

func (r *rig) expectQuery(want string) *wire.Query {
	r.t.Helper()
	return r.expect(want).Sends[0].Message.(*wire.Query)
}

// queried has sent the query "a".
func queried(t *testing.T) (*rig, *wire.Query) {
	r := readyRig(t, upgraded)
	r.query(wire.Final, "a")
	return r, r.expectQuery("query[a]>0123")
}

// queriedSigned has sent it with signatures asked for, as a round has just failed.
func queriedSigned(t *testing.T) (*rig, *wire.Query) {
	r, _ := queried(t)
	r.Tick(r.NextTick())
	return r, r.expectQuery("query[a] signed>0123")
}

// at is a member's reply from the state at a slot, which is also its position.
func (r *rig) at(q *wire.Query, from int, slot uint64, values ...string) *wire.QueryReply {
	tip := wire.Ref{Height: slot}
	m := &wire.QueryReply{Position: wire.Position{Nonce: q.Probe.Nonce}, Slot: slot, Tips: []wire.Ref{tip}}
	for _, value := range values {
		m.Results = append(m.Results, wire.Result{Outcome: wire.OK, Value: []byte(value)})
	}
	if p := &m.Position; q.Slot == 0 {
		if p.Chains = []wire.Place{{Tip: tip, Busy: tip}}; q.Probe.Signed {
			p.Attested = []usig.Position{{Config: r.Config.Number, Height: slot}}
			p.Signature = r.usigs[from].Sign(p.Status().Text(r.Config.ID))
		}
	}
	return m
}

// say has some members, such as "013", reply alike.
func (r *rig) say(q *wire.Query, members string, slot uint64, values ...string) {
	for _, digit := range members {
		r.Receive(int(digit-'0'), r.at(q, int(digit-'0'), slot, values...))
	}
}

func TestAQueryNeedsEveryPositionAndEqualResultsFromWitnesses(t *testing.T) {
	r, q := queried(t)
	if !q.Probe.Urgent || q.Route != r.ownRoute() {
		t.Fatalf("sent %+v", q)
	}
	r.say(q, "00", 5, "lie")
	r.say(q, "12", 5, "x")
	r.say(&wire.Query{}, "3", 5, "x")
	r.expect("")
	r.say(q, "3", 4, "old")
	r.expect("1=x")
	r.say(q, "3", 5, "x")
	r.expect("")
	if r.NextTick() != Never || r.queryBytes != 0 {
		t.Error("something is left of the query")
	}
}

func TestResultsThatDoNotMatchOrDoNotCoverAreNotTaken(t *testing.T) {
	for name, spoil := range map[string]func(*wire.QueryReply){
		"another value":   func(m *wire.QueryReply) { m.Results[0].Value = []byte("y") },
		"another outcome": func(m *wire.QueryReply) { m.Results[0].Outcome = wire.Failed },
		"no results":      func(m *wire.QueryReply) { m.Results = nil },
		"an older state":  func(m *wire.QueryReply) { m.Tips[0].Height-- },
		"no tips":         func(m *wire.QueryReply) { m.Tips = nil },
	} {
		t.Run(name, func(t *testing.T) {
			r, q := queried(t)
			r.say(q, "0", 5, "x")
			r.say(q, "12", 5, "x", "more than was asked")
			m := r.at(q, 3, 5, "x")
			spoil(m)
			r.Receive(3, m)
			r.expect("")
		})
	}
	r, q := queried(t)
	r.say(q, "0123", 5)
	r.expect("")
}

func TestAMembersOwnPositionVouchesForItsEmptyBlock(t *testing.T) {
	r, q := queried(t)
	r.say(q, "01", 5, "x")
	for from := 2; from < 4; from++ {
		m := r.at(q, from, 5, "x")
		m.Position.Chains[0].Tip.Height++
		r.Receive(from, m)
	}
	r.expect("1=x")
}

func TestDifferentResultsAreAskedForAgainAtOneSlot(t *testing.T) {
	r, q := queried(t)
	r.say(q, "0", 7, "new")
	r.say(q, "12", 6, "old")
	r.expect("")
	r.say(q, "3", 5, "older")
	again := r.expectQuery("query[a] at 7>123")
	r.say(again, "0", 7, "new") // it counts once
	r.say(again, "1", 8, "new")
	r.say(again, "2", 7, "lie")
	r.say(again, "2", 7, "new")
	r.say(again, "3", 7)
	r.expect("")
	r.say(again, "3", 7, "new")
	r.expect("1=new")
}

func TestALiarCannotKeepTheSlotTooHigh(t *testing.T) {
	r, q := queriedSigned(t)
	r.say(q, "0", 99, "lie")
	r.say(q, "1", 5, "old")
	r.say(q, "2", 6, "new")
	r.say(r.expectQuery("query[a] signed at 99>123"), "1", 99)
	r.say(q, "3", 4, "older")
	again := r.expectQuery("query[a] signed at 6>013")
	r.say(again, "0", 6, "lie") // it counts once, at however many slots
	r.Drain()
	r.say(again, "1", 6, "new")
	r.expect("1=new")
}

func TestASilentMemberCostsOneShortWait(t *testing.T) {
	r, q := queried(t)
	r.say(q, "012", 5, "x")
	r.advance(read.Grace - 1)
	r.expect("")
	r.advance(1)
	r.say(r.expectQuery("query[a] signed>0123"), "012", 5, "x")
	r.expect("1=x")
	r.query(wire.Hybrid, "b")
	if q = r.expectQuery("query[b] hybrid signed>0123"); q.Probe.Urgent {
		t.Error("a hybrid read hurries finality")
	}
	r.say(q, "012", 5, "y")
	r.expect("2=y")
}

func TestAnEarlierAttemptMayStillSucceed(t *testing.T) {
	r, q := queried(t)
	r.Tick(r.NextTick())
	r.expect("query[a] signed>0123")
	r.say(q, "0123", 5, "x")
	r.expect("1=x")
}

func TestAMemberThatConnectsIsAskedToo(t *testing.T) {
	r := readyRig(t, upgraded)
	r.Disconnected(3)
	r.query(wire.Final, "a")
	r.expect("query[a] signed>012")
	r.Connected(3)
	r.expect("query[a] signed>3")
}

func TestAQueryThatKeepsFailingGoesThroughTheLog(t *testing.T) {
	r, _ := queried(t)
	var waits []time.Duration
	for _, want := range []string{"query[a] signed>0123", "query[a] signed>0123", "request>0"} {
		waits = append(waits, r.NextTick()-r.now)
		r.Tick(r.NextTick())
		if request, ok := r.expect(want).Sends[0].Message.(*wire.Request); ok {
			if c := request.Commands[0]; !c.System || c.Early || !bytes.Equal(c.Body, wire.QueryCommand(r.Config.ID, []byte("a"))) {
				t.Errorf("the command is %+v", c)
			}
		}
	}
	if !slices.Equal(waits, []time.Duration{waits[0], 2 * waits[0], 4 * waits[0]}) {
		t.Errorf("it waited %v", waits)
	}
	r.agree(reply(wire.Final, "x", 0))
	r.expect("1=x")
}

func TestTheLogIsUsedAtOnceIfNoRoundCouldSucceed(t *testing.T) {
	r, q := queriedSigned(t)
	q.Probe.Signed = false // their USIGs are down
	r.say(q, "012", 5, "x")
	r.advance(read.Grace)
	r.expect("") // the last member may only be slow
	r.Disconnected(3)
	r.expect("request>0")

	r = readyRig(t, upgraded)
	r.Disconnected(2)
	r.Disconnected(3)
	r.query(wire.Final, "a")
	r.expect("request>0")
}

func TestALoggedQueryWhoseResultWasMissedRunsAgain(t *testing.T) {
	r := readyRig(t, upgraded)
	lost := func(level wire.Level, outcome wire.Outcome, sequence uint64) {
		m := reply(level, "", sequence)
		m.Results[0].Outcome = outcome
		r.agree(m)
	}
	r.LogQuery([]byte("a"), wire.Hybrid)
	r.expect("request>0")
	lost(wire.Hybrid, wire.Forgotten, 0)
	r.expect("")
	lost(wire.Final, wire.Forgotten, 0)
	r.expect("request>0")
	lost(wire.Final, wire.Expired, 1)
	r.expect("request>0")
	r.agree(reply(wire.Hybrid, "x", 2))
	r.expect("1=x")
	if lost(wire.Final, wire.Forgotten, 2); len(r.unlogged) > 0 {
		t.Error("an answered query waits for the log")
	}
}

func TestALoggedQueryWaitsForRoom(t *testing.T) {
	r := readyRig(t, upgraded)
	for range wire.SessionWindow {
		r.submit(false)
	}
	id, _ := r.LogQuery([]byte("a"), wire.Final)
	r.LogQuery([]byte("b"), wire.Final)
	r.Drain()
	r.AbandonQuery(id)
	r.agree(reply(wire.Final, "first", 0))
	r.expect("request>0, event first final")
	r.agree(reply(wire.Final, "x", wire.SessionWindow))
	r.expect("2=x")
}

func TestAnAbandonedQueryIsNeitherSentNorAnswered(t *testing.T) {
	r := readyRig(t, upgraded)
	r.query(wire.Final, "a")
	r.AbandonQuery(1)
	r.AbandonQuery(1)
	r.expect("")
	r.query(wire.Final, "b", "c", "d")
	r.AbandonQuery(3)
	q := r.expectQuery("query[b d]>0123")
	r.AbandonQuery(2)
	r.say(q, "0123", 5, "x", "y")
	r.expect("4=y")

	id, _ := r.LogQuery([]byte("e"), wire.Final)
	r.expect("request>0")
	if r.AbandonQuery(id); r.NextTick() != Never || len(r.unsent) > 0 {
		t.Error("something of an abandoned query is left")
	}
}

func TestBatchesAreSplitByLevelCountAndSize(t *testing.T) {
	r := readyRig(t, upgraded)
	r.query(wire.Final, "a")
	r.query(wire.Hybrid, "b")
	r.query(wire.Final, "c", strings.Repeat("d", wire.MaxQuery))
	r.expect("query[a c]>0123, query[b] hybrid>0123, query[dddd]>0123")
	r.query(wire.Final, make([]string, wire.MaxQueries+signedQueries-1)...)
	r.expect("query×512 signed>0123, query×15>0123")
}

func TestQueriesThatAReplyLeavesOutGoFirstInTheNextBatch(t *testing.T) {
	r := readyRig(t, upgraded)
	r.query(wire.Final, "a", "b")
	q := r.expectQuery("query[a b]>0123")
	for range maxBatches - 1 {
		r.query(wire.Final, "c")
		r.expect("query[c]>0123")
	}
	r.query(wire.Final, "d")
	r.expect("")
	r.say(q, "0123", 5, "x")
	r.expect("query[b d]>0123, 1=x")
	if len(r.batches) != maxBatches {
		t.Errorf("%d batches", len(r.batches))
	}
}

func TestQueriesAreBounded(t *testing.T) {
	fill := func(body []byte) (r *rig, count int) {
		for r = newRig(t, upgraded); count <= MaxQueries; count++ {
			if _, ok := r.SubmitQuery(body, wire.Final); !ok {
				break
			}
		}
		return r, count
	}
	for size, want := range map[int]int{0: MaxQueries, wire.MaxQuery: MaxBytes / wire.MaxQuery, wire.MaxQuery + 1: 0} {
		if _, count := fill(make([]byte, size)); count != want {
			t.Errorf("it holds %d queries of %d bytes, want %d", count, size, want)
		}
	}
	r := newRig(t, upgraded)
	r.query(wire.Final, "kept")
	for range 3 * MaxQueries {
		id, _ := r.SubmitQuery(nil, wire.Final)
		r.AbandonQuery(id)
	}
	if r.expect(""); len(r.unsent) > 2*MaxQueries || r.unsent[0].id != 1 {
		t.Errorf("%d queries wait, from number %d", len(r.unsent), r.unsent[0].id)
	}
}

func TestAnAlarmMakesHybridQueriesFinal(t *testing.T) {
	r := readyRig(t, upgraded)
	r.query(wire.Hybrid, "a")
	q := r.expectQuery("query[a] hybrid>0123")
	r.Receive(0, r.evidence(2))
	r.say(q, "01", 5, "x")
	r.expect("evidence>0123")
	r.say(q, "23", 5, "x")
	r.say(r.expectQuery("query[a]>0123"), "0123", 5, "y")
	r.expect("1=y")
}

func TestTheFirstEngineIsSentNoQuery(t *testing.T) {
	r := newRig(t)
	r.query(wire.Final, "a")
	r.expect("") // the members may have moved on to rules that have queries
	for from := range 4 {
		r.notice(from, 0, 0)
	}
	r.expect("1=too old")
	r.LogQuery(nil, wire.Final)
	r.expect("request>0")
}

func TestQueriesStartAgainInANewConfiguration(t *testing.T) {
	r, old := queried(t)
	r.query(wire.Final, "b")
	r.expect("query[b]>0123")
	r.say(old, "01", 5, "x")
	r.Follow(r.Config.Draft(0))
	for from := range 4 {
		r.Connected(from)
		r.notice(from, 0, 0)
	}
	q := r.expectQuery("query[a b]>0123")
	r.say(old, "0123", 5, "x")
	r.expect("")
	r.say(q, "0123", 6, "y", "z")
	r.expect("1=y, 2=z")
}
