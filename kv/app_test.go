package kv

import (
	"errors"
	"fmt"
	"math"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/duobft/duobft"
	"github.com/duobft/duobft/client"
	"github.com/duobft/duobft/internal/kvstore/kvop"
	"github.com/duobft/duobft/internal/protocol/cluster"
	"github.com/duobft/duobft/internal/protocol/crypt"
	"github.com/duobft/duobft/internal/protocol/state"
	"github.com/duobft/duobft/internal/protocol/storage/memstore"
	"github.com/duobft/duobft/internal/protocol/wire"
)

type blankSigner struct{}

func (blankSigner) Public() crypt.PublicKey     { return crypt.PublicKey{} }
func (blankSigner) Sign([]byte) crypt.Signature { return crypt.Signature{} }

// solo runs App on one replica's state, without a cluster.
type solo struct {
	t        *testing.T
	state    *state.State
	sequence uint64
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func expect(t *testing.T, what string, got, want any) {
	t.Helper()
	if !reflect.DeepEqual(got, want) {
		t.Fatalf("%s: got %.300s, want %.300s", what, fmt.Sprintf("%+v", got), fmt.Sprintf("%+v", want))
	}
}

func expectError(t *testing.T, got, want error) {
	t.Helper()
	if !errors.Is(got, want) {
		t.Fatalf("got error %v, want %v", got, want)
	}
}

func newSolo(t *testing.T) *solo { return soloKeeping(t, retention) }

func soloKeeping(t *testing.T, weight int64) *solo { return soloUnder(t, cluster.NewestEngine, weight) }

func soloUnder(t *testing.T, engine int, weight int64) *solo {
	config := &cluster.Config{Settings: cluster.Settings{Chains: 1, Sessions: 8}, Clients: []cluster.Client{{Name: "test"}}}
	config.Rules = cluster.Rules{Engine: engine, Version: 1}
	app := func(tx *state.Tx, command []byte) ([]byte, error) { return run((*duobft.Tx)(tx), command, weight) }
	return &solo{t: t, state: must(state.Open(memstore.New(), config, app, nil))}
}

func (s *solo) raw(command []byte) ([]byte, error) {
	s.sequence++
	fields := wire.RequestFields{Done: s.sequence, First: s.sequence, Commands: []wire.Command{{Body: command}}}
	request := must(wire.SignRequest(crypt.Digest{}, blankSigner{}, fields))
	result := must(s.state.Run(wire.Ref{}, wire.NewPayload([]*wire.Request{request})))[0].Results[0]
	expectError(s.t, s.state.Finalize(), nil)
	// After every command of every test, the state must be recognizable as this application's.
	expect(s.t, "a state without the marker", must(s.state.Foreign([]byte(kvop.HeadKey))), false)
	if result.Outcome != wire.OK {
		return nil, withKind(&client.AppError{Message: string(result.Value)})
	}
	return result.Value, nil
}

func (s *solo) txn(txn Txn) (Result, error) {
	data, err := s.raw(txn.toKVOp().Encode())
	if err != nil {
		return Result{}, err
	}
	return parseResult(txn.toKVOp(), data)
}

func (s *solo) do(ops ...Op) Result { return must(s.txn(Txn{Then: ops})) }
func (s *solo) one(op Op) Response  { return s.do(op).Responses[0] }
func put(key, value string) Op      { return OpPut(key, []byte(value)) }
func (s *solo) refuses(want error, ops ...Op) {
	s.t.Helper()
	before := s.do().Revision
	_, err := s.txn(Txn{Then: ops})
	expectError(s.t, err, want)
	expect(s.t, "revision after an error", s.do().Revision, before)
}

func keys(entries []Entry) (names []string) {
	for _, e := range entries {
		names = append(names, e.Key)
	}
	return names
}

func TestRevisions(t *testing.T) {
	s := newSolo(t)
	for i, step := range []struct {
		ops      []Op
		revision int64
		a        []Entry
	}{
		{nil, 1, nil},
		{[]Op{put("a", "x")}, 2, []Entry{{"a", []byte("x"), 2, 2, 1}}},
		{[]Op{put("b", "y"), put("a", "")}, 3, []Entry{{"a", []byte{}, 2, 3, 2}}},
		{[]Op{OpDelete("absent"), OpDeleteRange("c", "")}, 3, []Entry{{"a", []byte{}, 2, 3, 2}}},
		{[]Op{OpDelete("a")}, 4, nil},
		{[]Op{OpAdd("a", -5)}, 5, []Entry{{"a", []byte("-5"), 5, 5, 1}}},
	} {
		result := s.do(append(step.ops, OpGet("a"))...)
		expect(t, fmt.Sprint("revision at step ", i), result.Revision, step.revision)
		expect(t, fmt.Sprint("entry at step ", i), result.Responses[len(step.ops)].Entries, step.a)
	}
}

func TestConditions(t *testing.T) {
	s := newSolo(t)
	for _, value := range []string{"x", "y", "m"} {
		s.do(put("k", value))
	}
	holding := []Condition{
		IfValue("k", Equal, []byte("m")), IfValue("k", Less, []byte("n")), IfValue("k", NotEqual, nil),
		IfVersion("k", Equal, 3), IfCreateRevision("k", Equal, 2), IfModRevision("k", Greater, 3), IfVersion("absent", Equal, 0),
	}
	expect(t, "all hold", must(s.txn(Txn{If: holding})).Succeeded, true)
	for _, failing := range []Condition{
		IfValue("absent", Equal, nil), IfValue("absent", NotEqual, []byte("x")), IfValue("k", Greater, []byte("m")),
		IfVersion("k", NotEqual, 3), IfCreateRevision("k", Less, 2), IfModRevision("k", Equal, 3),
	} {
		txn := Txn{If: append(slices.Clone(holding), failing), Then: []Op{OpDelete("k")}, Else: []Op{OpGet("k")}}
		result := must(s.txn(txn))
		expect(t, fmt.Sprint(failing), result.Succeeded, false)
		expect(t, "else branch", keys(result.Responses[0].Entries), []string{"k"})
	}
}

func TestErrorsUndoTheTransaction(t *testing.T) {
	s := newSolo(t)
	s.do(OpAdd("max", math.MaxInt64), OpAdd("min", math.MinInt64), put("text", "12\n"), put("empty", ""))
	s.do(OpPut("big", make([]byte, MaxValue)))
	trace := put("trace", "x")
	s.refuses(ErrOverflow, trace, OpAdd("max", 1))
	s.refuses(ErrOverflow, trace, OpAdd("min", -1))
	s.refuses(ErrNotInteger, trace, OpAdd("text", 1))
	s.refuses(ErrNotInteger, trace, OpAdd("empty", 1))
	s.refuses(ErrResultTooLarge, trace, OpGet("big"), OpGet("big"), OpGet("big"))
	s.refuses(ErrKeyTooLarge, trace, put(strings.Repeat("k", MaxKey+1), ""))
	s.refuses(ErrValueTooLarge, trace, OpPut("k", make([]byte, MaxValue+1)))
	s.refuses(ErrMalformed, trace, Op{})
	expect(t, "trace", len(s.one(OpGet("trace")).Entries), 0)
	expect(t, "adding nothing", s.one(OpAdd("max", 0)).Sum, int64(math.MaxInt64))
	expect(t, "opposite extremes", s.one(OpAdd("max", math.MinInt64)).Sum, int64(-1))
}

func TestRanges(t *testing.T) {
	s := newSolo(t)
	all := []string{"\x00", "a", "a\x00", "a\xff", "a\xff\xff", "b", "\xff", "\xff\x01"}
	for _, key := range all {
		s.do(put(key, "v"))
	}
	for r, want := range map[Range][]string{
		{}: all, Prefix("a"): all[1:5], Prefix("a\xff"): all[3:5], Prefix("\xff"): all[6:],
		Prefix("a").After("a"): all[2:5], {Start: "b", End: "a"}: nil, {Limit: len(all)}: all,
	} {
		page := s.one(OpRange(r))
		expect(t, fmt.Sprintf("%+v", r), keys(page.Entries), want)
		expect(t, "more", page.More, false)
	}
	expect(t, "limited page", s.one(OpRange(Range{Limit: 1, KeysOnly: true})),
		Response{Entries: []Entry{{"\x00", []byte{}, 2, 2, 1}}, More: true})
	expect(t, "deleted", s.one(OpDeleteRange("a", "b")).Deleted, int64(4))
	expect(t, "deleted", s.one(OpDeleteRange("", "")).Deleted, int64(4))
	expect(t, "revision", s.do().Revision, int64(len(all)+3))
}

func TestPagesOfTheLargestEntriesFit(t *testing.T) {
	s := newSolo(t)
	var want []string
	for i := range 20 {
		want = append(want, strings.Repeat(string(rune('a'+i)), MaxKey))
		// Each pair is the largest page there can be.
		s.do(OpPut(want[i], make([]byte, []int{pageBytes - entryOverhead - MaxKey - 1, MaxValue}[i%2])))
	}
	for _, r := range []Range{{}, {KeysOnly: true}} {
		var got []string
		for more := true; more; {
			page := s.one(OpRange(r))
			got, more = append(got, keys(page.Entries)...), page.More
			r = r.After(got[len(got)-1])
		}
		expect(t, "keys", got, want)
	}
	if _, err := s.txn(Txn{Then: []Op{OpDeleteRange("", "")}}); err == nil || !strings.Contains(err.Error(), "split it") {
		t.Fatalf("deleting 20 MiB at once: %v", err)
	}
	expect(t, "first key kept", keys(s.one(OpGet(want[0])).Entries), want[:1])
}

// FuzzApp checks that any bytes get a well-formed result or one of the
// package's own errors, which a panic is not.
func FuzzApp(f *testing.F) {
	f.Add([]byte("not a command"))
	f.Add(Txn{
		If:   []Condition{IfValue("n", Less, []byte("9")), IfVersion("t", Equal, 1)},
		Then: []Op{OpAdd("n", 1), OpRange(Range{Limit: 1}), OpDeleteRange("a", "o"), put("t", "u")},
		Else: []Op{OpGet("n"), OpDelete("t")},
	}.toKVOp().Encode())
	f.Add(kvop.Command(
		kvop.Op{Kind: kvop.Grant, Lease: 1, TTL: 1}, kvop.Op{Kind: kvop.Write, Key: "n", Lease: 1, Previous: true},
		kvop.Op{Kind: kvop.Nested, Txn: &kvop.Txn{Then: []kvop.Op{{Kind: kvop.Read, Revision: 1}, {Kind: kvop.PutApart, Key: "t"}}}},
		kvop.Op{Kind: kvop.Changes, Previous: true}, kvop.Op{Kind: kvop.Revoke, Lease: 1}, kvop.Op{Kind: kvop.Compact, Revision: 2},
	))
	f.Fuzz(func(t *testing.T, command []byte) {
		s := newSolo(t)
		s.do(put("n", "7"), put("t", "text"))
		data, err := s.raw(command[:min(len(command), wire.MaxCommand)])
		if err == nil {
			_, err = kvop.DecodeResult(data)
			expectError(t, err, nil)
		} else if _, ok := errors.AsType[*refusal](err); !ok {
			t.Fatal(err)
		}
	})
}

func TestEveryFirstWriteLeavesTheMarker(t *testing.T) {
	put, grant := kvop.Op{Kind: kvop.Put, Key: "a"}, kvop.Op{Kind: kvop.Grant, Lease: 1, TTL: 5}
	for _, ops := range [][]kvop.Op{
		{put}, {grant}, {{Kind: kvop.Add, Key: "a"}}, {{Kind: kvop.Compact, Revision: 1}},
		{put, {Kind: kvop.Delete, Key: "a"}}, {grant, {Kind: kvop.Revoke, Lease: 1}},
	} {
		s := newSolo(t)
		must(s.raw(kvop.Command(ops...)))
		expect(t, "a state with records", must(s.state.Foreign([]byte("no such key"))), true)
	}
}
