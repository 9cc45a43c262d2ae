package state

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"sync" //nolint:depguard // A View is read from many goroutines.
	"testing"

	"github.com/duobft/duobft/internal/protocol/storage"
	"github.com/duobft/duobft/internal/protocol/wire"
)

func answer(v *View, script string) string {
	return show([]wire.Result{must(v.Query("bob", ask(script)))})
}

// Each view is read on a goroutine of its own while the state moves, and again once it has been replaced.
func TestAViewNeverChanges(t *testing.T) {
	const everything = "list, get a, get b, get c, get d, get e"
	random, h := rand.New(rand.NewPCG(1, 0)), upgraded(t)
	// contents has what each slot's last command read, from the final slot on.
	contents, views := []string{"ok"}, map[*View]string{}
	var readers sync.WaitGroup
	check := func(v *View, want string) {
		if got := answer(v, everything); got != want {
			t.Errorf("the view of slot %d has %s, want %s", v.Slot(), got, want)
		}
	}
	for step := range 400 {
		switch choice := random.IntN(8); {
		case choice < 4:
			results := h.do(fmt.Sprintf("set %c %d, delete %c", 'a'+random.IntN(5), step, 'a'+random.IntN(5)), everything)
			contents = append(contents, show(results[1:]))
		case choice < 7 && len(h.layers) > 0:
			expectError(t, "Finalize", h.Finalize(), nil)
			contents = contents[1:]
		case len(h.layers) > 0:
			keep := len(h.layers) - 1
			h.View(keep + 1).Release() // what this copies must not outlive the layer
			h.Rollback(keep)
			contents = append(contents[:keep+1], show(h.do(fmt.Sprint("set a again", step), everything)[1:]))
		}
		depth := max(0, len(h.layers)-random.IntN(3))
		v, want := h.View(depth), contents[depth]
		views[v] = want
		expect(t, "slot", v.Slot(), h.Slot()+uint64(depth))
		for chain, tip := range v.Tips() { // the harness gives a block its slot for a height
			if slot := tip.Height; v.Slot() >= 3 && (slot > v.Slot() || slot+3 <= v.Slot() || int(slot-1)%3 != chain) {
				t.Fatalf("the view of slot %d has the tips %v", v.Slot(), v.Tips())
			}
		}
		readers.Go(func() { check(v, want) })
	}
	other := source(t)
	staging := must(h.Stage(other.Checkpoint()))
	expectError(t, "Install", errors.Join(staging.Add(other.whole()), staging.Install()), nil)
	readers.Wait()
	for v, want := range views {
		check(v, want)
		v.Release()
	}
	expect(t, "a view of the snapshot", answer(h.View(0), "get z"), "ok:3")
}

func TestViewsOfTheSameLayersShareOneCopy(t *testing.T) {
	h := upgraded(t)
	h.do("set k v")
	first, _ := h.View(1).frozen.writes.Get(appSpace + "k")
	h.View(0).Release()
	second, _ := h.View(1).frozen.writes.Get(appSpace + "k")
	expect(t, "the same write", first == second, true)
}

func TestAViewKnowsItsEventsItsMigrationAndItsEnd(t *testing.T) {
	h := upgraded(t)
	h.do("emit a")
	h.do("emit b, emit c")
	for depth, want := range []byte{1, 2, 4} {
		expect(t, "the next event", must(h.View(depth).Query("", NextEventQuery())).Value[7], want)
	}

	h = withRecords(t, 3, 1<<20) // two records use up a block's share of work
	h.upgrade(2, map[int]Migration{2: appending("2")})
	h.do("ask a")
	h.do("ask a")
	for depth, want := range []string{"ok:2/1 ok:2/1", "ok:2/2 ok:2/1", "ok:2/2 ok:2/2"} {
		expect(t, "versions", answer(h.View(depth), "ask a")+" "+answer(h.View(depth), "ask c"), want)
	}

	h = changeable(t)
	h.run(h.flagged(system("end")))
	expect(t, "ended in the layer only", h.View(1).Ended() && !h.View(0).Ended(), true)
}

func TestAViewCannotBeWritten(t *testing.T) {
	h := upgraded(t)
	h.do("set k 1")
	v := h.View(1)
	for _, script := range []string{"set k 2", "delete k", "delete absent", "emit a"} {
		write := func(tx *Tx) error { _, err := scripted(tx, []byte(script)); return err }
		expect(t, script, answer(v, script), failure(ErrReadOnly))
		expectError(t, script, v.Read("", write), ErrReadOnly)
		expectError(t, script+", recovered", v.Read("", func(tx *Tx) error { swallow(func() { _ = write(tx) }); return nil }), ErrReadOnly)
	}
	var kept *Tx
	expectError(t, "a read's own error", v.Read("", func(tx *Tx) error { kept = tx; return errBroken }), errBroken)
	kept.Set([]byte("k"), nil)
	_, found := kept.Get([]byte("k"))
	expect(t, "a kept Tx reads", found, false)
	expect(t, "the value", answer(v, "get k"), "ok:1")

	expect(t, "a query that panics", answer(v, "panic"), failure(errPanic))
	defer func() { expect(t, "a read's own panic", recover(), any("mine")) }()
	_ = v.Read("", func(*Tx) error { panic("mine") })
}

func TestOnlyANodesOwnReadsAreUnlimited(t *testing.T) {
	h := upgraded(t)
	h.State.app = func(tx *Tx, command []byte) ([]byte, error) {
		if string(command) != "heavy" {
			return scripted(tx, command)
		}
		for key := make([]byte, MaxKey); tx.state.work < MaxCommandWork; tx.state.work += 1 << 20 {
			tx.Get(key)
		}
		tx.Get(nil)
		return nil, nil
	}
	v, large := h.View(0), fmt.Sprint("return - ", wire.MaxResult+1)
	queries := func(scripts ...string) []wire.Result {
		var bodies [][]byte
		for _, script := range scripts {
			bodies = append(bodies, ask(script))
		}
		results, work, err := v.Queries("bob", bodies)
		expect(t, "each query is work", work >= len(results)*operationWork, true)
		return must(results, err)
	}
	expect(t, "an own query", answer(v, "about")+" "+answer(v, "heavy"), "ok:bob emit=true unlimited=true ok")
	expect(t, "its result", len(answer(v, large)), len("ok:")+wire.MaxResult+1)
	expectError(t, "an own read", v.Read("", func(tx *Tx) error { _, err := v.app(tx, []byte("heavy")); return err }), nil)

	expect(t, "a client's queries", show(queries("about", "fail", large, "heavy", "about")),
		strings.Join([]string{"ok:bob emit=true unlimited=false", "failed:no", failure(errResult), failure(errWork)}, " "))
	expect(t, "results in a full reply", len(queries(slices.Repeat([]string{fmt.Sprint("return - ", replyBytes/2)}, 3)...)), 2)
	expect(t, "results in another", len(queries("", "")), 2)
}

type unreadableSnapshot struct{ storage.Snapshot }

func (unreadableSnapshot) Get([]byte) ([]byte, bool, error) { return nil, false, errBroken }

func TestAViewReportsAFailedStore(t *testing.T) {
	v := upgraded(t).View(0)
	v.store = unreadableSnapshot{v.store}
	_, err := v.Query("", NextEventQuery())
	expectError(t, "Query", err, errBroken)
	_, _, err = v.Queries("", [][]byte{ask("get k")})
	expectError(t, "Queries", err, errBroken)
	expectError(t, "Read", v.Read("", func(tx *Tx) error { tx.Get(nil); return nil }), errBroken)
}

func TestAPauseCanEndALongQuery(t *testing.T) {
	h := upgraded(t)
	h.do("set k 1")
	long := AppQuery([]byte(strings.Repeat("get k, ", pauseWork/operationWork) + "get k"))
	for _, verdict := range []error{nil, errBroken} {
		calls := 0
		result, err := h.View(1).WithPause(func(int) error { calls++; return verdict }).Query("", long)
		expectError(t, "Query", err, verdict)
		expect(t, "calls", calls, 1)
		expect(t, "has a result", result.Outcome == wire.OK, verdict == nil)
	}
}
