package clients

import (
	"slices"

	"github.com/duobft/duobft/internal/protocol/cluster"
	"github.com/duobft/duobft/internal/protocol/state"
	"github.com/duobft/duobft/internal/protocol/wire"
)

const (
	// replyBytes is the size at which a reply is split. With one more result it still fits in a message.
	replyBytes = 1 << 20
	// A small request can ask again for large results. These are the bytes of repeated
	// results that each heartbeat allows for one key, and for all keys together.
	repeatBytes, allRepeatBytes = 2 << 20, 16 << 20
	// voucherBytes is what one signature on a repeated result costs of that allowance.
	voucherBytes = 4 << 10
)

// ReplyEarly sends those results of a request whose commands asked for an early answer.
// The level, and the vote if there is one, are taken from reply.
func (t *Table) ReplyEarly(ran *state.Ran, reply wire.Reply) {
	if t.muted(ran.Request) {
		return
	}
	reply.Results = t.earlyResults(ran.Request, ran.Results)
	t.reply(ran.Request, reply)
}

// ReplyFinal sends the final results of a request. If its block had early answers, they may be postponed.
func (t *Table) ReplyFinal(ran *state.Ran, answeredEarly bool) {
	if t.ReplyOwn(ran, wire.Final); t.muted(ran.Request) {
		return
	}
	reply := wire.Reply{Level: wire.Final, Session: ran.Request.Session}
	reply.Results, _ = t.signVouchers(ran.Request, ran.Results)
	if !answeredEarly || len(reply.Results) == 0 || !t.postpone(ran.Request, &reply) {
		t.reply(ran.Request, reply)
	}
}

// ReplyBusy tells a client that there was no room for its request.
func (t *Table) ReplyBusy(request *wire.Request) {
	t.Send(request.Route(), &wire.Busy{First: request.First, Nonce: request.Session.Nonce})
}

// Repeat answers those commands of a request that have already run, in final state or
// in the lowest so many layers above it. It returns how many it answered.
func (t *Table) Repeat(request *wire.Request, level wire.Level, layers int) int {
	key := t.byKey[request.Client]
	if key != nil && (key.repeated >= repeatBytes || t.total.repeated >= allRepeatBytes) {
		return 0
	}
	results, err := t.env.State.Lookup(request, layers)
	if t.env.Fail(err) {
		return 0
	}
	bytes := 0
	for _, result := range results {
		bytes += len(result.Value)
	}
	if level == wire.Final {
		var signed int
		results, signed = t.signVouchers(request, results)
		bytes += signed * voucherBytes
	} else {
		results = t.earlyResults(request, results)
	}
	if key != nil {
		key.repeated += bytes
		t.total.repeated += bytes
	}
	t.reply(request, wire.Reply{Level: level, Results: results})
	return len(results)
}

// RenewAllowances allows one more heartbeat's worth of repeated results.
func (t *Table) RenewAllowances() {
	t.total.repeated = max(0, t.total.repeated-allRepeatBytes)
	for _, key := range t.byKey {
		key.repeated = max(0, key.repeated-repeatBytes)
	}
}

// reply sends results to a request's client, in as many messages as they need.
func (t *Table) reply(request *wire.Request, reply wire.Reply) {
	t.split(request, reply, func(part wire.ToClient) { t.Send(request.Route(), part) })
}

func (t *Table) split(request *wire.Request, reply wire.Reply, send func(wire.ToClient)) {
	reply.Session, reply.Alarm = request.Session, t.evidence.Alarmed()
	for rest := reply.Results; len(rest) > 0; {
		count := 0
		for bytes := 0; count < len(rest) && bytes < replyBytes; count++ {
			bytes += len(rest[count].Value)
		}
		part := reply
		part.Results, rest = rest[:count], rest[count:]
		send(&part)
	}
}

// earlyResults keeps the results whose commands asked for an early answer.
// In MinBFT it keeps all, because there an early answer is as good as a final one.
func (t *Table) earlyResults(request *wire.Request, results []wire.Result) []wire.Result {
	late := func(result wire.Result) bool { return !request.Commands[result.Sequence-request.First].Early }
	if t.env.Config.Protocol == cluster.MinBFT || !slices.ContainsFunc(results, late) {
		return results
	}
	if !slices.ContainsFunc(request.Commands, func(c wire.Command) bool { return c.Early }) {
		return nil
	}
	return slices.DeleteFunc(slices.Clone(results), late)
}

// signVouchers signs the final results whose commands asked for a receipt, and counts the signatures.
func (t *Table) signVouchers(request *wire.Request, results []wire.Result) (signed []wire.Result, count int) {
	wanted := func(result wire.Result) bool { return result.Voucher != nil && result.Outcome != wire.Forgotten }
	if !slices.ContainsFunc(results, wanted) || t.byRoute[request.Route()] == nil {
		return results, 0
	}
	e := t.env
	signed = slices.Clone(results)
	for i, result := range signed {
		if wanted(result) {
			voucher := *result.Voucher
			text := result.VoucherText(e.Config.Lineage(), e.Config.Number, request.Client, e.State.ClientName(request.Client), request.Session)
			voucher.Signature = e.Identity.Sign(text)
			signed[i].Voucher = &voucher
			count++
		}
	}
	return signed, count
}
