package wire

import (
	"bytes"
	"math"
	"math/rand/v2"
	"reflect"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"testing"

	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/proto"

	"github.com/duobft/duobft/internal/protocol/cluster"
	"github.com/duobft/duobft/internal/protocol/crypt"
	"github.com/duobft/duobft/internal/protocol/usig"
	"github.com/duobft/duobft/internal/protocol/wire/pb"
)

// filler sets every field of a value, so that one the codec forgets is noticed.
type filler struct {
	*rand.Rand
	sparse bool // leave some fields zero
}

var testSigner = crypt.NewSigner(crypt.Seed{1})

func (f filler) request() *Request {
	r, err := SignRequest(crypt.Digest{2}, testSigner, RequestFields{
		Session: Session{f.Uint64(), f.Uint64()}, Done: 3, First: 5, Chain: 7,
		Commands: []Command{{Early: true, Body: []byte("one")}, {}},
	})
	if err != nil {
		panic(err)
	}
	return r
}

func (f filler) fill(v reflect.Value) {
	switch v.Interface().(type) {
	case *Request:
		v.Set(reflect.ValueOf(f.request()))
		return
	case *Payload:
		v.Set(reflect.ValueOf(NewPayload([]*Request{f.request(), f.request()})))
		return
	case Envelope:
		v.Set(reflect.ValueOf(Envelope{filled[uint64](f), filled[int](f), filled[*Status](f)}))
		return
	case Query:
		v.Set(reflect.ValueOf(Query{filled[Route](f), filled[Probe](f), Hybrid + Level(f.IntN(2)), filled[uint64](f), filled[[][]byte](f)}))
		return
	case cluster.Rules:
		v.Set(reflect.ValueOf(cluster.Rules{Engine: 2 + f.IntN(9), App: "app", Version: 11 + f.IntN(9)}))
		return
	case Kind, Level, Outcome:
		v.SetUint(1 + f.Uint64N(3))
		return
	}
	if v.Kind() != reflect.Struct && v.Kind() != reflect.Pointer && f.sparse && f.IntN(2) == 0 {
		return
	}
	switch v.Kind() {
	case reflect.Pointer:
		v.Set(reflect.New(v.Type().Elem()))
		f.fill(v.Elem())
	case reflect.Struct:
		for i := range v.NumField() {
			f.fill(v.Field(i))
		}
	case reflect.Slice:
		v.Set(reflect.MakeSlice(v.Type(), 2, 2))
		fallthrough
	case reflect.Array:
		for i := range v.Len() {
			f.fill(v.Index(i))
		}
	case reflect.Bool:
		v.SetBool(true)
	case reflect.String:
		v.SetString(strconv.Itoa(f.Int()))
	case reflect.Int, reflect.Int64:
		v.SetInt(1 + f.Int64N(127))
	case reflect.Uint64:
		v.SetUint(f.Uint64())
	default:
		v.SetUint(1 + f.Uint64N(255))
	}
}

func filled[T any](f filler) (value T) {
	f.fill(reflect.ValueOf(&value).Elem())
	return value
}

type codec[T any] struct {
	encode  func(T) []byte
	decode  func([]byte) (T, error)
	samples func(filler) []T
}

func one[T any](f filler) []T { return []T{filled[T](f)} }

var (
	envelopes = codec[Envelope]{EncodeEnvelope, DecodeEnvelope, func(f filler) (all []Envelope) {
		for _, m := range []Message{
			filled[*Proposal](f), filled[*Vote](f), filled[*Certificate](f), filled[*Proof](f), filled[*Report](f),
			filled[*NewView](f), filled[*Fetch](f), filled[*Headers](f), filled[*Status](f), filled[*Forward](f),
			filled[*Evidence](f), filled[*SignedCheckpoint](f), filled[*FetchChunk](f), filled[*Chunk](f), filled[*StateDigest](f),
			filled[*Probe](f), filled[*Position](f), &Position{Chains: []Place{{}, {filled[Ref](f), Ref{}}, {Ref{Height: 1}, Ref{Height: 1}}}},
			&Proposal{}, &Proof{}, &Report{}, &NewView{}, &Fetch{}, &Headers{}, &Status{}, &Chunk{}, &Probe{}, &Position{},
		} {
			all = append(all, Envelope{filled[uint64](f), filled[int](f), m})
		}
		return all
	}}
	toReplicas = codec[ToReplica]{EncodeToReplica, DecodeToReplica, func(f filler) []ToReplica {
		return []ToReplica{filled[*Guest](f), filled[*Backup](f), filled[*FetchChunk](f), f.request(), filled[*Evidence](f),
			filled[*Query](f), filled[*Subscribe](f), filled[*Mute](f), filled[*Tunnel](f)}
	}}
	toClients = codec[ToClient]{EncodeToClient, DecodeToClient, func(f filler) []ToClient {
		return []ToClient{filled[*Reply](f), filled[*Notice](f), filled[*Busy](f), filled[*Evidence](f), &Notice{}, &Busy{},
			filled[*Chunk](f), &Hold{State: HoldFull}, &Hold{HoldTaken, filled[*SignedCheckpoint](f)},
			filled[*QueryReply](f), filled[*Events](f), filled[*Tunnel](f), &QueryReply{}, &Events{}}
	}}
	chainStates = codec[*ChainState]{EncodeChainState, DecodeChainState, func(f filler) []*ChainState {
		return []*ChainState{filled[*ChainState](f), {}}
	}}
	blocks = codec[*Proposal]{EncodeBlock, DecodeBlock, func(f filler) []*Proposal {
		p := filled[*Proposal](f)
		p.Payload = nil
		return []*Proposal{p}
	}}
	infos       = codec[Info]{EncodeInfo, DecodeInfo, one[Info]}
	checkpoints = codec[*SignedCheckpoint]{EncodeCheckpoint, DecodeCheckpoint, one[*SignedCheckpoint]}
	evidence    = codec[*Evidence]{EncodeEvidence, DecodeEvidence, one[*Evidence]}
	requests    = codec[*Request]{(*Request).Bytes, ParseRequest, one[*Request]}
	payloads    = codec[*Payload]{(*Payload).Bytes, ParsePayload, one[*Payload]}
)

func (c codec[T]) roundTrip(t testing.TB, want T) {
	t.Helper()
	got, err := c.decode(c.encode(want))
	if err != nil || !reflect.DeepEqual(got, want) {
		t.Fatalf("encoded %+v\ndecoded %+v, %v", want, got, err)
	}
}

// fuzz checks that samples survive a round trip, and so does whatever decodes.
func (c codec[T]) fuzz(f *testing.F) {
	for seed := range uint64(20) {
		for _, sample := range c.samples(filler{rand.New(rand.NewPCG(seed, 0)), seed > 0}) {
			c.roundTrip(f, sample)
			if data := c.encode(sample); seed < 2 {
				f.Add(data)
				f.Add(data[:len(data)/2])
			}
		}
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		if value, err := c.decode(data); err == nil {
			c.roundTrip(t, value)
		}
	})
}

func FuzzDecodeEnvelope(f *testing.F)   { envelopes.fuzz(f) }
func FuzzDecodeToReplica(f *testing.F)  { toReplicas.fuzz(f) }
func FuzzDecodeToClient(f *testing.F)   { toClients.fuzz(f) }
func FuzzDecodeInfo(f *testing.F)       { infos.fuzz(f) }
func FuzzDecodeChainState(f *testing.F) { chainStates.fuzz(f) }
func FuzzDecodeBlock(f *testing.F)      { blocks.fuzz(f) }
func FuzzDecodeCheckpoint(f *testing.F) { checkpoints.fuzz(f) }
func FuzzDecodeEvidence(f *testing.F)   { evidence.fuzz(f) }
func FuzzParseRequest(f *testing.F)     { requests.fuzz(f) }
func FuzzParsePayload(f *testing.F)     { payloads.fuzz(f) }

func TestLargestNewViewFits(t *testing.T) {
	const most = math.MaxUint64
	f := filler{Rand: rand.New(rand.NewPCG(1, 0))}
	digest, signature := filled[crypt.Digest](f), filled[crypt.Signature](f)
	header := Header{most, most, digest, true, digest, math.MaxUint32, digest, most}
	shares := slices.Repeat([]Share{{cluster.MaxReplicas - 1, signature}}, cluster.MaxReplicas)
	report := filled[*Report](f)
	report.Lock = Certificate{KindVote, Ref{most, most, digest}, shares}
	report.Root = report.Lock
	report.Trail = slices.Repeat([]Link{{header, signature}}, cluster.MaxWindow)
	e := Envelope{most, cluster.MaxChains - 1, &NewView{slices.Repeat([]*Report{report}, cluster.MaxReplicas), header, signature, signature}}

	size := len(EncodeEnvelope(e))
	t.Logf("%d bytes", size)
	if size > MaxMessage {
		t.Fatalf("%d bytes is over MaxMessage", size)
	}
	envelopes.roundTrip(t, e)
}

func field(number protowire.Number, body []byte) []byte {
	return protowire.AppendBytes(protowire.AppendTag(nil, number, protowire.BytesType), body)
}

func TestMalformedEnvelopesAreRefused(t *testing.T) {
	encode := func(m Message) []byte { return EncodeEnvelope(Envelope{Message: m}) }
	fetch := encode(&Fetch{})
	for name, data := range map[string][]byte{
		"nothing":            nil,
		"no message":         EncodeEnvelope(Envelope{Config: 1}),
		"two messages":       slices.Concat(fetch, encode(&Status{})),
		"unknown field":      slices.Concat(fetch, field(fieldNumbers, nil)),
		"distant field":      slices.Concat(fetch, field(1000, nil)),
		"wrong wire type":    slices.Concat(fetch, field(1, nil)),
		"chain":              EncodeEnvelope(Envelope{Chain: cluster.MaxChains, Message: &Fetch{}}),
		"negative ancestors": encode(&Fetch{Ancestors: -1}),
		"replica":            encode(&Report{Replica: cluster.MaxReplicas}),
		"accused":            encode(&Status{Accused: []int{-1}}),
		"many accused":       encode(&Status{Accused: make([]int, cluster.MaxReplicas+1)}),
		"long trail":         encode(&Report{Trail: make([]Link, cluster.MaxWindow+1)}),
		"many headers":       encode(&Headers{make([]Header, MaxHeaders+1)}),
		"many places":        encode(&Position{Chains: make([]Place, cluster.MaxChains+1)}),
		"many attested":      encode(&Position{Attested: make([]usig.Position, cluster.MaxChains+1)}),
		"hybrid vote":        encode(&Vote{Kind: KindHybrid}),
		"vote of no kind":    encode(&Vote{}),
		"empty certificate":  encode(&Certificate{}),
		"unknown kind":       encode(&Proof{Certificate: Certificate{Kind: KindHybrid + 1}}),
		"short digest":       field(9, field(2, make([]byte, 31))),
		"unsigned share":     field(14, field(6, nil)),
		"empty forward":      field(12, nil),
		"bad payload":        encode(&Proposal{Payload: &Payload{bytes: []byte("junk")}}),
		"oversized":          encode(&Chunk{Entries: make([]byte, MaxMessage)}),
	} {
		if e, err := DecodeEnvelope(data); err == nil {
			t.Errorf("%s: decoded as %+v", name, e)
		}
	}
}

func TestMalformedRepliesAreRefused(t *testing.T) {
	for name, reply := range map[string]*Reply{
		"no level":     {},
		"no outcome":   {Level: Final, Results: []Result{{}}},
		"large result": {Level: Final, Results: []Result{{Outcome: OK, Value: make([]byte, MaxResult+1)}}},
		"many results": {Level: Final, Results: slices.Repeat([]Result{{Outcome: OK}}, MaxRequestCommands+1)},
	} {
		if _, err := DecodeToClient(EncodeToClient(reply)); err == nil {
			t.Errorf("%s: decoded", name)
		}
	}
}

// limited checks that a message survives at a limit, and is refused just above it.
func (c codec[T]) limited(t *testing.T, name string, limit int, build func(size int) T) {
	t.Helper()
	c.roundTrip(t, build(limit))
	if _, err := c.decode(c.encode(build(limit + 1))); err == nil {
		t.Errorf("%s: %d decoded", name, limit+1)
	}
}

func TestQueriesAndEventsHaveLimits(t *testing.T) {
	toReplicas.limited(t, "queries", MaxQueries, func(n int) ToReplica { return &Query{Level: Final, Bodies: make([][]byte, n)} })
	toReplicas.limited(t, "a query", MaxQuery, func(n int) ToReplica { return &Query{Level: Final, Bodies: [][]byte{make([]byte, n)}} })
	toReplicas.limited(t, "a tunnel's chain", cluster.MaxChains-1, func(n int) ToReplica { return &Tunnel{Envelope{Chain: n, Message: &Probe{}}} })
	toClients.limited(t, "a tunnel's headers", MaxHeaders, func(n int) ToClient { return &Tunnel{Envelope{Message: &Headers{make([]Header, n)}}} })
	toClients.limited(t, "tips", cluster.MaxChains, func(n int) ToClient { return &QueryReply{Tips: make([]Ref, n)} })
	toClients.limited(t, "results", MaxQueries, func(n int) ToClient { return &QueryReply{Results: slices.Repeat([]Result{{Outcome: OK}}, n)} })
	toClients.limited(t, "events", MaxEvents, func(n int) ToClient { return &Events{Events: make([]Event, n)} })
	toClients.limited(t, "a topic", MaxTopic, func(n int) ToClient { return &Events{Events: []Event{{Topic: strings.Repeat("t", n)}}} })
	toClients.limited(t, "an event", MaxEvent, func(n int) ToClient { return &Events{Events: []Event{{Data: make([]byte, n)}}} })
	for _, m := range []ToReplica{&Query{}, &Query{Level: Voted}, &Query{Level: Final + 1}, &Tunnel{}} {
		if _, err := DecodeToReplica(EncodeToReplica(m)); err == nil {
			t.Errorf("%+v decoded", m)
		}
	}
	if size := len(QueryCommand(crypt.Digest{}, nil)) + MaxQuery; size > MaxCommand {
		t.Errorf("the largest query makes a command of %d bytes", size)
	}
}

// An application may emit any string, and one that a client could not decode would end its subscription.
func TestATopicIsAnyBytes(t *testing.T) {
	toClients.roundTrip(t, &Events{Events: []Event{{Topic: "\x00\n\xff"}}})
}

func TestProbesAreNotForTheReleasedVersion(t *testing.T) {
	if got := []int{Since(&Status{}), Since(&Probe{}), Since(&Position{})}; !slices.Equal(got, []int{1, 2, 2}) {
		t.Errorf("versions %v", got)
	}
}

func TestTinyElementsCostNoMemory(t *testing.T) {
	many := func(element []byte) []byte { return bytes.Repeat(element, (MaxMessage-64)/len(element)) }
	for name, data := range map[string][]byte{
		"reports":        field(8, many(field(1, nil))),
		"nested shares":  field(8, field(1, field(3, many(field(3, nil))))),
		"packed numbers": field(11, field(7, many([]byte{1}))),
		"merged lists":   field(7, many(field(3, bytes.Repeat(field(3, nil), 100)))),
	} {
		var before, after runtime.MemStats
		runtime.ReadMemStats(&before)
		_, err := DecodeEnvelope(data)
		runtime.ReadMemStats(&after)
		if spent := after.TotalAlloc - before.TotalAlloc; err == nil || spent > 1<<20 {
			t.Errorf("%s: allocated %d bytes, error %v", name, spent, err)
		}
	}
}

func TestRecordsCarryTheirFormat(t *testing.T) {
	record := EncodeChainState(&ChainState{View: 1})
	record[0]++
	if _, err := DecodeChainState(record); err == nil || !strings.Contains(err.Error(), "format 2") {
		t.Fatalf("got %v", err)
	}
}

func TestStoredBlockHasNoPayload(t *testing.T) {
	p := filled[*Proposal](filler{Rand: rand.New(rand.NewPCG(1, 0))})
	if bytes.Contains(EncodeBlock(p), p.Payload.Bytes()) {
		t.Fatal("the record holds the payload")
	}
}

func TestStandardEncoderIsUnderstood(t *testing.T) {
	for _, want := range envelopes.samples(filler{Rand: rand.New(rand.NewPCG(1, 0))}) {
		var m pb.Envelope
		if err := proto.Unmarshal(EncodeEnvelope(want), &m); err != nil {
			t.Fatal(err)
		}
		data, err := proto.Marshal(&m)
		if err != nil {
			t.Fatal(err)
		}
		if got, err := DecodeEnvelope(data); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%T: got %+v, %v", want.Message, got, err)
		}
	}
}
