package kv

import (
	"fmt"
	"math/rand/v2"
	"sort"
	"strings"
	"testing"

	"github.com/duobft/duobft/internal/kvstore/kvop"
	"github.com/duobft/duobft/internal/protocol/cluster"
	"github.com/duobft/duobft/internal/protocol/wire"
)

// emitted returns the events that the state keeps, from a position on.
func (s *solo) emitted(from uint64) []wire.Event {
	events, _, err := s.state.Events(from)
	return must(events, err)
}

func TestEachCommandWithARevisionEmitsOneSummary(t *testing.T) {
	long := strings.Repeat("z", MaxKey)
	old, s := soloUnder(t, cluster.FirstEngine, retention), newSolo(t)
	for _, ops := range [][]kvop.Op{
		{{Kind: kvop.Put, Key: "m"}},
		{{Kind: kvop.Get, Key: "m"}, {Kind: kvop.Delete, Key: "absent"}, {Kind: kvop.Grant, Lease: 1, TTL: 5}, {Kind: kvop.Compact, Revision: 2}},
		{{Kind: kvop.PutApart, Key: "key/2"}, {Kind: kvop.PutApart, Key: "key/3"}, {Kind: kvop.Write, Key: "key/1", Lease: 1}},
		{{Kind: kvop.Revoke, Lease: 1}, {Kind: kvop.Put, Key: long}},
	} {
		expect(t, "the result", must(s.raw(kvop.Command(ops...))), must(old.raw(kvop.Command(ops...))))
	}
	s.refuses(ErrNotInteger, put("undone", "x"), OpAdd("undone", 1))
	var got []kvop.Summary
	for _, e := range s.emitted(1) {
		expect(t, "the topic", e.Topic, kvop.Topic)
		got = append(got, must(kvop.DecodeSummary(e.Data)))
	}
	expect(t, "summaries", got, []kvop.Summary{
		{First: 2, Last: 2, Low: "m", High: "m"}, {First: 3, Last: 5, Low: "key/1", High: "key/3"}, {First: 6, Last: 6, Low: "key/1", High: long[:128]},
	})
	expect(t, "events under the first engine", len(old.emitted(1)), 0)
}

func TestASummaryHidesNoKey(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 0))
	key := func() string {
		return strings.Repeat("k", []int{1, 126, 127, 128}[random.IntN(4)]) + fmt.Sprintf("%b", random.IntN(8))
	}
	skipped := 0
	for range 5000 {
		a, b, start, end := key(), key(), key(), []string{key(), ""}[random.IntN(2)]
		s := kvop.Summary{First: 2, Last: 2}
		s.Add(a)
		s.Add(b)
		if s = must(kvop.DecodeSummary(s.Encode())); !s.MayTouch(start, end) {
			skipped++
			expect(t, "a key in a skipped range", kvop.Holds(start, end, a) || kvop.Holds(start, end, b), false)
		}
	}
	expect(t, "some ranges are skipped", skipped > 100, true)
}

func TestTheEventTakesNoneOfACommandsWork(t *testing.T) {
	low, high := strings.Repeat("a", 200), strings.Repeat("z", 200)
	// A comparison that holds reads its key, so each further byte of "padding" is one more of work.
	fits := func(s *solo, padding int) bool {
		s.do(OpPut("padding", make([]byte, padding)), OpDelete(low), OpDelete(high))
		txn := Txn{If: []Condition{IfVersion("padding", Greater, 0)}, Then: []Op{put(low, ""), put(high, "")}}
		for range 127 {
			txn.If = append(txn.If, IfVersion("large", Greater, 0))
		}
		_, err := s.txn(txn)
		return err == nil
	}
	old, s := soloUnder(t, cluster.FirstEngine, retention), newSolo(t)
	old.do(OpPut("large", make([]byte, 131_700)))
	s.do(OpPut("large", make([]byte, 131_700)))
	const most = 1 << 14
	// Both stores get the same commands, because the work also depends on the history.
	refused := sort.Search(most, func(padding int) bool {
		before := fits(old, padding)
		expect(t, fmt.Sprint("it fits with ", padding), fits(s, padding), before)
		return !before
	})
	expect(t, "the limit was met", refused > 0 && refused < most, true)
}

func TestOnlyTheFirstEngineAlwaysCounts(t *testing.T) {
	for engine, want := range map[int]string{cluster.FirstEngine: "1 3 false ", cluster.NewestEngine: "1 1 true b"} {
		s := soloUnder(t, engine, retention)
		s.do(put("a", ""), put("b", ""), put("c", ""))
		page := s.ok(kvop.Op{Kind: kvop.Read, Limit: 1, Skip: 1})
		expect(t, "the page", fmt.Sprint(len(page.Entries), page.Number, page.More, " ", page.Next), want)
	}
}
