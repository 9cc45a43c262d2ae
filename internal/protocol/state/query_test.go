package state

import (
	"encoding/binary"
	"fmt"
	"strings"
	"testing"

	"github.com/duobft/duobft/internal/protocol/wire"
)

func (h *harness) logged(query []byte) wire.Command {
	return wire.Command{System: true, Body: wire.QueryCommand(h.config.ID, query)}
}

func ask(script string) []byte { return AppQuery([]byte(script)) }

func TestAQueryInTheLogSeesEarlierCommandsAndCannotWrite(t *testing.T) {
	h := upgraded(t)
	results := h.run(h.flagged(
		plain("set k 1, emit a, emit b"), h.logged(NextEventQuery()), h.logged(ask("get k")), h.logged(ask("about")),
		h.logged(ask("set k 2")), h.logged(ask("delete k")), h.logged(ask("emit x")), plain("get k, emit c"), system("other"),
	))[0].Results
	expect(t, "the next event", binary.BigEndian.Uint64(results[1].Value), 3)
	expect(t, "results", show(results[2:]), "ok:1 ok:alice emit=true unlimited=false "+
		strings.Repeat(failure(ErrReadOnly)+" ", 3)+"ok:1 failed:this cluster's members cannot change")
	h.finalize()
	h.expectTopics(1, "a b c")
}

func TestAQueryOfAnUnknownKindFails(t *testing.T) {
	h := upgraded(t)
	for _, query := range [][]byte{nil, {0}, {nextEventQuery, 0}, {nextEventQuery + 1}} {
		result := h.run(h.flagged(h.logged(query)))[0].Results[0]
		expect(t, fmt.Sprintf("%v", query), result.Outcome == wire.Failed && strings.Contains(string(result.Value), "of a kind"), true)
	}
}

func TestAQueryInTheLogKeepsNoResult(t *testing.T) {
	h := upgraded(t)
	large := h.logged(ask("return - 100000"))
	large.Receipt = true
	r := h.flagged(large, h.logged(ask("about")))
	result := h.run(r)[0].Results[0]
	expect(t, "the result's size", len(result.Value), 100000)
	expect(t, "it has a voucher", result.Voucher != nil, false)
	h.finalize()
	h.reopen()
	expect(t, "the state is small", h.Checkpoint().Bytes < 300, true)
	expect(t, "looked up", show(must(h.Lookup(r, 0))), "forgotten forgotten")
	expect(t, "ordered again", show(h.run(r)[0].Results), "forgotten forgotten")
}

// A released replica takes a query for a change that it cannot decode, and keeps that result.
func TestUnderTheFirstEngineAQueryIsLikeAnyOtherJunk(t *testing.T) {
	query, junk := changeable(t), changeable(t)
	command := query.logged(ask("a"))
	expect(t, "result", show(query.run(query.flagged(command))[0].Results), "failed:refused")
	junk.run(junk.flagged(system(strings.Repeat("x", len(command.Body)))))
	expect(t, "work", query.Work(), junk.Work())
	query.finalize()
	junk.finalize()
	expectSameState(t, query, junk)
}
