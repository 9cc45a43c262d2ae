package read

import (
	"testing"
	"time"

	"github.com/duobft/duobft/internal/protocol/cluster"
	"github.com/duobft/duobft/internal/protocol/crypt"
	"github.com/duobft/duobft/internal/protocol/usig"
	"github.com/duobft/duobft/internal/protocol/wire"
)

// The configuration has this number, four members and two chains. Only the second chain moves.
const number = 5

// rig is a round with a test that plays every member. A signature is a hash, and the rig counts the checks.
type rig struct {
	*Round
	checks int
}

func signature(key crypt.PublicKey, text []byte) (s crypt.Signature) {
	copy(s[:], new(crypt.Hash(append(key[:], text...)))[:])
	return s
}

func (r *rig) Verify(claims ...crypt.Claim) bool {
	r.checks++
	return claims[0].Signature == signature(claims[0].Key, claims[0].Message)
}

func newConfig() *cluster.Config {
	config := &cluster.Config{ID: crypt.Digest{1}, Number: number, Settings: cluster.Settings{Faults: 1, Chains: 2}}
	for i := range 4 {
		config.Replicas = append(config.Replicas, cluster.Replica{USIG: crypt.PublicKey{byte(i)}})
	}
	return config
}

func newRig(began time.Duration) *rig {
	r := new(rig)
	r.Round = new(Prober).Begin(newConfig(), r, began, wire.Probe{})
	return r
}

func (r *rig) orderRecovery() {
	r.config.Recoveries = cluster.Recoveries{{View: 9, USIGs: []crypt.PublicKey{{0}, {1}, {2}, {3}}}}
}

func block(view, height uint64) wire.Ref {
	return wire.Ref{View: view, Height: height, Digest: crypt.Digest{byte(view), byte(height)}}
}

func places(tip, busy wire.Ref) []wire.Place { return []wire.Place{{}, {Tip: tip, Busy: busy}} }

// The state is at view 1 and height 5.
var tips = []wire.Ref{{}, block(1, 5)}

// answer makes a member's position, or nil for silence.
type answer func(r *rig, member int) *wire.Position

func silent(*rig, int) *wire.Position { return nil }

func unsigned(tip, busy wire.Ref) answer {
	return func(r *rig, _ int) *wire.Position {
		return &wire.Position{Nonce: r.Probe.Nonce, Chains: places(tip, busy)}
	}
}

func attested(tip wire.Ref, last ...usig.Position) answer {
	return func(r *rig, member int) *wire.Position {
		p := unsigned(tip, tip)(r, member)
		p.Attested = append([]usig.Position{{}}, last...)
		p.Signature = signature(crypt.PublicKey{byte(member)}, p.Status().Text(r.config.ID))
		return p
	}
}

func at(config, view, height uint64) usig.Position {
	return usig.Position{Config: config, View: view, Height: height}
}

var (
	level  = unsigned(block(1, 5), block(1, 5))
	signed = attested(block(1, 5), at(number, 1, 5))
)

func (r *rig) hear(now time.Duration, first int, answers ...answer) {
	for i, answer := range answers {
		if p := answer(r, first+i); p != nil {
			r.Add(first+i, p, now)
		}
	}
}

func TestWhatAStateCovers(t *testing.T) {
	ahead, empty := unsigned(block(1, 6), block(1, 6)), unsigned(block(1, 7), block(1, 5))
	twin := block(1, 7)
	twin.Digest[9]++
	stolen := func(r *rig, member int) *wire.Position { return signed(r, member+1) }
	replayed := func(r *rig, member int) *wire.Position {
		earlier := newRig(0)
		earlier.Probe.Nonce[0]++
		p := signed(earlier, member)
		p.Nonce = r.Probe.Nonce
		return p
	}
	for name, c := range map[string]struct {
		answers []answer
		holder  []wire.Place
		ordered bool
		want    bool
	}{
		"all, unsigned":                {answers: []answer{level, level, level, level}, want: true},
		"lower views and heights":      {answers: []answer{level, level, unsigned(block(0, 9), block(0, 9)), unsigned(block(1, 4), block(1, 4))}, want: true},
		"one is higher":                {answers: []answer{level, level, level, ahead}},
		"one is in a later view":       {answers: []answer{level, level, level, unsigned(block(2, 1), block(2, 1))}},
		"N−f, unsigned":                {answers: []answer{level, level, level}},
		"N−f, signed":                  {answers: []answer{signed, silent, signed, signed}, want: true},
		"f+1, signed":                  {answers: []answer{signed, signed}},
		"N−f signed, and a liar":       {answers: []answer{signed, ahead, signed, signed}, want: true},
		"one of N−f is unsigned":       {answers: []answer{level, signed, signed}},
		"one of N−f is higher":         {answers: []answer{signed, signed, attested(block(1, 6), at(number, 1, 6))}},
		"a hidden vote":                {answers: []answer{signed, signed, attested(block(1, 5), at(number, 1, 6))}},
		"a hidden view":                {answers: []answer{signed, signed, attested(block(1, 5), at(number, 2, 1))}},
		"a later configuration":        {answers: []answer{signed, signed, attested(block(1, 5), at(number+1, 0, 0))}},
		"an earlier configuration":     {answers: []answer{signed, signed, attested(block(1, 5), at(number-1, 9, 9))}, want: true},
		"a status for too few chains":  {answers: []answer{signed, signed, attested(block(1, 5))}},
		"another's signature":          {answers: []answer{signed, signed, stolen}},
		"a signature of another round": {answers: []answer{signed, signed, replayed}},
		"N−f after an order":           {answers: []answer{signed, signed, signed}, ordered: true},
		"all after an order":           {answers: []answer{level, level, level, level}, ordered: true, want: true},
		"one says it is empty":         {answers: []answer{level, level, level, empty}},
		"f+1 say it is empty":          {answers: []answer{level, level, empty, empty}, want: true},
		"the holder says it is empty":  {answers: []answer{level, level, level, empty}, holder: places(block(1, 7), block(1, 4)), want: true},
		"the holder says it is not":    {answers: []answer{level, level, level, empty}, holder: places(block(1, 7), block(1, 6))},
		"the holder is at its twin":    {answers: []answer{level, level, level, empty}, holder: places(twin, block(1, 5))},
		"two different empty blocks":   {answers: []answer{level, level, empty, unsigned(twin, block(1, 5))}},
		"an empty block on a busy one": {answers: []answer{level, level, empty, unsigned(block(1, 7), block(1, 6))}},
		"silence beside an empty one":  {answers: []answer{signed, signed, silent, empty}},
	} {
		r := newRig(0)
		if c.ordered {
			r.orderRecovery()
		}
		if r.hear(0, 0, c.answers...); r.CoveredBy(tips, c.holder) != c.want {
			t.Errorf("%s: covered is %v", name, !c.want)
		}
	}
}

func TestEveryChainMustBeCovered(t *testing.T) {
	r := newRig(0)
	r.hear(0, 0, level, level, level)
	p := level(r, 3)
	p.Chains[0] = wire.Place{Tip: block(0, 1), Busy: block(0, 1)}
	r.Add(3, p, 0)
	if r.CoveredBy(tips, nil) || r.CoveredBy([]wire.Ref{block(9, 9)}, nil) || !r.CoveredBy([]wire.Ref{block(0, 1), tips[1]}, nil) {
		t.Error("want only the last of these states to cover")
	}
}

func TestOnlyAMembersFirstProperAnswerCounts(t *testing.T) {
	r := newRig(0)
	stale, short := level(r, 0), level(r, 0)
	stale.Nonce[0]++
	short.Chains = short.Chains[:1]
	if r.Add(0, stale, 0) || r.Add(0, short, 0) || r.Places(0) != nil {
		t.Fatal("it took a position with another nonce, or too few chains")
	}
	if !r.Add(0, level(r, 0), 0) || r.Add(0, unsigned(wire.Ref{}, wire.Ref{})(r, 0), 0) || r.Answers() != 1 || r.Places(0)[1].Tip != tips[1] {
		t.Fatal("want the first position, and not the second")
	}
}

func TestSignaturesAreCheckedOnceAndOnlyIfTheyCouldHelp(t *testing.T) {
	expect := func(r *rig, covered bool, checks int) {
		t.Helper()
		if got := r.CoveredBy(tips, nil); got != covered || r.checks != checks {
			t.Fatalf("covered is %v after %d checks, want %v after %d", got, r.checks, covered, checks)
		}
	}
	r := newRig(0)
	r.hear(0, 0, signed, signed, signed, signed)
	expect(r, true, 0)

	r = newRig(0)
	r.hear(0, 0, signed, signed, attested(block(1, 6), at(number, 1, 6)))
	expect(r, false, 0)

	r = newRig(0)
	r.AddOwn(0, places(tips[1], tips[1]))
	r.hear(0, 1, signed, signed)
	expect(r, true, 2)
	expect(r, true, 2)
	if r.Incomplete() {
		t.Error("the reader's own position does not count as signed")
	}
}

func TestARoundWaitsForItsLastMembersOnlyIfItNeedsThem(t *testing.T) {
	const ms, began, limit = time.Millisecond, time.Second, 100 * time.Millisecond
	for name, c := range map[string]struct {
		took, want time.Duration
		answers    []answer
		ordered    bool
	}{
		"too few":           {took: ms, want: limit, answers: []answer{level, silent}},
		"a quick quorum":    {took: ms, want: ms + Grace, answers: []answer{signed, level}},
		"a slow quorum":     {took: 30 * ms, want: 60 * ms, answers: []answer{level, level}},
		"a very slow one":   {took: 70 * ms, want: limit, answers: []answer{level, level}},
		"all":               {took: ms, want: limit, answers: []answer{level, level, level}},
		"a signed quorum":   {took: ms, want: limit, answers: []answer{signed, signed}},
		"no USIG is enough": {took: ms, want: ms + Grace, answers: []answer{signed, signed}, ordered: true},
	} {
		r := newRig(began)
		if c.ordered {
			r.orderRecovery()
		}
		r.hear(began, 0, signed)
		if r.hear(began+c.took, 1, c.answers...); r.Due(limit, isUp) != began+c.want {
			t.Errorf("%s: due after %v, want %v", name, r.Due(limit, isUp)-began, c.want)
		}
	}
}

func TestNoNonceRepeats(t *testing.T) {
	seen := map[crypt.Digest]bool{}
	for i := range byte(4) {
		p, config := Prober{Secret: crypt.Digest{i % 2}}, newConfig()
		config.ID[1] = i / 2
		for range 2 {
			seen[p.Begin(config, nil, 0, wire.Probe{}).Probe.Nonce] = true
		}
	}
	if len(seen) != 8 {
		t.Errorf("%d nonces in 8 rounds", len(seen))
	}
}

func TestRoundsAreSignedForAWhileAfterOneFails(t *testing.T) {
	p := new(Prober)
	begin := func(now time.Duration) *Round { return p.Begin(newConfig(), nil, now, wire.Probe{}) }
	if asked := p.Begin(newConfig(), nil, 0, wire.Probe{Signed: true, Urgent: true}).Probe; begin(0).Probe.Signed || !asked.Signed || !asked.Urgent {
		t.Fatal("want only what was asked for")
	}
	for _, c := range []struct{ began, failed, until time.Duration }{
		{0, Grace, Grace + signedFactor*Grace},
		{time.Minute, time.Hour, time.Hour + signedFactor*time.Second},
		{time.Hour, time.Hour + 1, time.Hour + signedFactor*time.Second},
	} {
		if p.Failed(begin(c.began), c.failed); !begin(c.until-1).Probe.Signed || begin(c.until).Probe.Signed {
			t.Errorf("%+v: signed until %v", c, p.signedUntil)
		}
	}
}

func TestAnEmptyBlockOnItsWayEndsAnUnsignedRoundEarly(t *testing.T) {
	const limit = time.Second
	busy, empty := unsigned(block(1, 7), block(1, 7)), unsigned(block(1, 6), block(1, 5))
	for name, c := range map[string]struct {
		third, last answer
		signed      bool
		want        time.Duration
	}{
		"an empty block":      {third: level, last: empty, want: 1 + Grace},
		"and then a busy one": {third: empty, last: busy, want: 1 + Grace},
		"only a busy one":     {third: level, last: busy, want: limit},
		"a signed round":      {third: level, last: empty, signed: true, want: limit},
	} {
		r := newRig(0)
		r.Probe.Signed = c.signed
		r.hear(1, 0, level, level, c.third)
		if r.hear(2, 3, c.last); r.CoveredBy(tips, nil) || r.Due(limit, isUp) != c.want {
			t.Errorf("%s: due at %v, want %v", name, r.Due(limit, isUp), c.want)
		}
	}
}

func isUp(int) bool { return false }

func TestASignedRoundIsHopelessOnlyIfTheMissingMembersAreDown(t *testing.T) {
	const limit = time.Second
	lastIsDown := func(member int) bool { return member == 3 }
	for name, c := range map[string]struct {
		third        answer
		signed, want bool
		down         func(int) bool
	}{
		"down":              {third: level, signed: true, down: lastIsDown, want: true},
		"only slow":         {third: level, signed: true, down: isUp},
		"enough signatures": {third: signed, signed: true, down: lastIsDown},
		"none asked for":    {third: level, down: lastIsDown},
	} {
		r := newRig(0)
		r.Probe.Signed = c.signed
		r.hear(1, 0, signed, signed, c.third)
		if early := r.Due(limit, c.down) < limit; r.Hopeless(c.down) != c.want || early != (c.want || !c.signed) {
			t.Errorf("%s: hopeless %v, due early %v", name, r.Hopeless(c.down), early)
		}
	}
}
