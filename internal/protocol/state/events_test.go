package state

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"

	"github.com/duobft/duobft/internal/protocol/cluster"
	"github.com/duobft/duobft/internal/protocol/storage"
	"github.com/duobft/duobft/internal/protocol/wire"
)

// scripted runs steps such as "set k v, emit topic 100, fail", and returns what they read.
func scripted(tx *Tx, command []byte) (result []byte, err error) {
	for step := range strings.SplitSeq(string(command), ",") {
		words := append(strings.Fields(step), "", "", "")
		key, size := []byte(words[1]), 0
		_, _ = fmt.Sscan(words[2], &size) // absent is 0
		switch words[0] {
		case "set":
			tx.Set(key, []byte(words[2]))
		case "delete":
			tx.Delete(key)
		case "emit":
			tx.Emit(words[1], make([]byte, size))
		case "get":
			value, _ := tx.Get(key)
			result = append(result, value...)
		case "list":
			for key, value := range tx.Scan(nil, nil) {
				result = fmt.Appendf(result, "%s=%.8s;", key, value)
			}
		case "return":
			result = make([]byte, size)
		case "about":
			result = fmt.Appendf(result, "%s emit=%v unlimited=%v", tx.Caller(), tx.CanEmit(), tx.Unlimited())
		case "fail":
			return nil, errors.New("no")
		case "panic":
			panic("no")
		}
	}
	return result, nil
}

// upgraded runs scripted under the rules that have events and queries.
func upgraded(t testing.TB) *harness {
	h := start(t, scripted)
	h.config.Rules = cluster.Rules{Engine: cluster.NewestEngine, Version: 1}
	h.reopen()
	return h
}

func failure(err error) string { return "failed:" + err.Error() }

func (h *harness) kept() string {
	oldest, next, err := h.KeptEvents()
	return must(fmt.Sprint(oldest, "..", next), err)
}

// topics lists those of one reply.
func (h *harness) topics(from uint64) (topics []string) {
	events, weight, err := h.Events(from)
	for _, e := range must(events, err) {
		topics, weight = append(topics, e.Topic), weight-EventWeight(e)
	}
	expect(h.t, "weight left over", weight, 0)
	return topics
}

func (h *harness) expectTopics(from uint64, want string) {
	h.t.Helper()
	expect(h.t, fmt.Sprint("events from ", from), strings.Join(h.topics(from), " "), want)
}

func TestOnlyFinalCommandsThatSucceedHaveEvents(t *testing.T) {
	h := upgraded(t)
	h.do("emit a, emit b 3", "emit x, fail", "emit x, panic", "emit c")
	h.do("emit x")
	h.Rollback(1)
	again := h.request("emit d")
	h.run(again, again)
	expect(t, "kept before anything is final", h.kept(), "1..1")
	h.expectTopics(1, "")
	h.finalize()
	h.reopen()
	expect(t, "kept", h.kept(), "1..5")
	for from, want := range []string{"a b c d", "b c d", "c d", "d", "", ""} {
		h.expectTopics(uint64(from+1), want)
	}
	expect(t, "records", len(h.stored(eventSpace)), 2)
	expect(t, "what the application sees", show(h.do("list")), "ok")
}

func TestAnEventIsCopied(t *testing.T) {
	h := upgraded(t)
	var kept *Tx
	h.State.app = func(tx *Tx, command []byte) ([]byte, error) {
		tx.Emit("", command)
		command[0], kept = 'x', tx
		return nil, nil
	}
	h.do("a")
	kept.Emit("late", make([]byte, wire.MaxEvent+1))
	h.finalize()
	events, _, err := h.Events(1)
	expect(t, "events", fmt.Sprintf("%q", must(events, err)), `[{"" "a"}]`)
}

func TestEventsHaveLimits(t *testing.T) {
	h, topic := upgraded(t), strings.Repeat("t", wire.MaxTopic)
	largest := fmt.Sprint("emit ", topic, " ", wire.MaxEvent)
	for command, want := range map[string]string{
		largest:                                "ok",
		"set k v, emit t" + topic:              failure(errEvent),
		fmt.Sprint("emit t ", wire.MaxEvent+1): failure(errEvent),
		strings.Repeat(largest+",", 16):        failure(errWork),
	} {
		expect(t, command[:12], show(h.do(command)), want)
	}
	h.finalize()
	h.expectTopics(1, topic)
	expect(t, "kept", h.kept(), "1..2")
	expect(t, "keys", len(h.stored(appSpace)), 0)
}

func TestTheFirstEngineHasNoEvents(t *testing.T) {
	h := start(t, scripted)
	expect(t, "results", show(h.do("about", "set k v, emit a")), "ok:alice emit=false unlimited=false "+failure(errNoEvents))
	h.finalize()
	expect(t, "keys", len(h.stored(appSpace))+len(h.stored(eventSpace))+len(h.stored(eventsKey)), 0)
	expect(t, "after an upgrade", show(upgraded(t).do("about")), "ok:alice emit=true unlimited=false")
}

// countingStore counts the entries that scans visit.
type countingStore struct {
	storage.Store
	visited *int
}

func (c countingStore) Scan(start, end []byte, visit func(key, value []byte) bool) error {
	return c.Store.Scan(start, end, func(key, value []byte) bool { *c.visited++; return visit(key, value) })
}

func TestAReplyOfEventsIsBounded(t *testing.T) {
	h := upgraded(t)
	h.do(strings.Repeat("emit,", wire.MaxEvents+10), "emit big 300000, emit after")
	for range largestChunk + 1 {
		h.do("emit small")
	}
	h.finalize()
	expect(t, "the smallest events", len(h.topics(2)), wire.MaxEvents)
	expect(t, "over many records", len(h.topics(wire.MaxEvents+12)), 1+largestChunk+1)
	visited := 0
	h.final.store = countingStore{h.store, &visited}
	h.expectTopics(wire.MaxEvents+11, "big")
	expect(t, "records read for that", visited, 1)
}

// One replica makes each block final at once. The other lags, rolls back and restarts.
func TestTheSameEventsAreDroppedWhateverIsFinal(t *testing.T) {
	const budget = 8 * recordWeight
	random := rand.New(rand.NewPCG(1, 0))
	eager, lazy := upgraded(t), upgraded(t)
	emitted := 0
	for range 120 {
		eager.eventBudget, lazy.eventBudget = budget, budget
		var command string
		for range random.IntN(6) {
			emitted++
			command += fmt.Sprintf("emit %d %d,", emitted, random.IntN(recordWeight))
		}
		if random.IntN(4) == 0 {
			lazy.run(request(bob, wire.Session{}, 0, 0, "emit undone 100000"))
			lazy.Rollback(len(lazy.layers) - 1)
		}
		eager.do(command)
		lazy.do(command)
		expect(t, "work", lazy.Work(), eager.Work())
		eager.finalize()
		if random.IntN(20) == 0 {
			lazy.finalize()
			lazy.reopen()
		}
		extent, weight := eager.eventExtent(0), uint64(0)
		events, _, err := eager.Events(1)
		for i, e := range must(events, err) {
			expect(t, "topic", e.Topic, fmt.Sprint(int(extent.dropped)+1+i))
			weight += uint64(EventWeight(e))
		}
		expect(t, "extent", extent, eventExtent{uint64(emitted - len(events)), uint64(emitted), weight})
		expect(t, "nearly the budget is kept", weight <= budget && (extent.dropped == 0 || weight > budget-3*recordWeight), true)
	}
	lazy.finalize()
	expectSameState(t, lazy, eager)

	joiner := upgraded(t)
	staging := must(joiner.Stage(eager.Checkpoint()))
	expectError(t, "Add", staging.Add(eager.whole()), nil)
	expectError(t, "Install", staging.Install(), nil)
	expect(t, "kept in a snapshot", joiner.kept(), eager.kept())
	joiner.expectTopics(uint64(emitted), fmt.Sprint(emitted))
}

func TestNoEventIsDroppedWithinTheBudget(t *testing.T) {
	h := upgraded(t)
	h.eventBudget = 64 << 10
	h.do("emit a 40000", fmt.Sprint("emit b ", 64<<10-40000-2*(eventOverhead+1)))
	h.finalize()
	expect(t, "at the budget", h.kept(), "1..3")
	h.do("emit c")
	h.finalize()
	expect(t, "above it", h.kept(), "2..4")
}

func TestDamagedEventsStopTheReplica(t *testing.T) {
	read := func(h *harness) error { _, _, err := h.Events(1); return err }
	drop := func(h *harness) error { h.eventBudget = 1; return h.tryRun(h.request("emit c")) }
	for name, c := range map[string]struct {
		key   string
		value []byte
		use   func(*harness) error
	}{
		"the extent":           {eventsKey, []byte{1}, func(h *harness) error { _, _, err := h.KeptEvents(); return err }},
		"an empty record":      {eventKey(2), []byte{}, read},
		"a long topic":         {eventKey(2), chunkOf(strings.Repeat("t", wire.MaxTopic+1), ""), read},
		"an event and a half":  {eventKey(2), chunkOf("a", "", "b"), read},
		"a long key":           {eventKey(2) + "x", chunkOf("a", ""), read},
		"a record, to drop it": {eventKey(2), []byte{0x80}, drop},
	} {
		h := upgraded(t)
		h.do("emit a, emit b")
		h.finalize()
		h.overwrite(c.key, c.value)
		expectError(t, name, c.use(h), errDamaged)
	}
}
