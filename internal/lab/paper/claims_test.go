package paper

import (
	"math"
	"strings"
	"testing"

	"github.com/duobft/duobft/internal/lab/model"
)

func measured(ms, rate float64) measurement {
	result := trial{Result: model.Result{MeanMs: ms, OpsPerSecond: rate, Commands: int(rate), PrimaryLink: 1}}
	return measurement{light: result, peak: result, saturated: true}
}

// agreeable results meet every claim, most of them exactly.
func agreeable(plan Plan) *Results {
	r := &Results{Options{Plan: plan, Regions: model.DefaultRegions(), Costs: model.DefaultCosts()}, map[point]measurement{}}
	special := map[series]measurement{
		{ours, 100}: measured(100, 1000), {ours, 0}: measured(210, 1000), only(sbft): measured(300, 1000),
		{multiChain, 100}: measured(150, 900), {multiChain, 0}: measured(260, 900), {multiPrimary, 100}: measured(300, 1500),
	}
	for _, p := range plan.points() {
		r.measured[p] = measured(200, 1000)
		if m, ok := special[p.series]; ok {
			r.measured[p] = m
		}
	}
	return r
}

func TestOneBadPointFailsItsClaimAlone(t *testing.T) {
	for _, test := range []struct {
		at         point
		becomes    measurement
		claim, why string
	}{
		{healthy(series{ours, 100}, 73), measured(101, 1000), "at most half", "N = 73"},
		{healthy(series{ours, 0}, 25), measured(211, 1000), "1.05 times", "propagation"},
		{healthy(series{ours, 0}, 97), measured(210, 999), "no lower", "limited by a link"},
		{healthy(only(sbft), 49), measured(299, 1000), "SBFT's", "SBFT: 299 ms"},
		{healthy(only(sbft), 49), measurement{}, "SBFT's", "no command was answered"},
		{healthy(series{multiChain, 0}, 49), measured(281, 900), "about 30%", "window of 1"},
		{healthy(series{multiChain, 0}, 49), measured(239, 900), "about 30%", "better than claimed"},
		{healthy(series{multiChain, 100}, 25), measured(150, 899), "within 10%", "899"},
		{healthy(only(mir), 97), measured(200, 1001), "1.5 times", "Mir-BFT: 1,001"},
	} {
		r := agreeable(Full())
		r.measured[test.at] = test.becomes
		failed := 0
		for _, f := range r.Findings() {
			if f.Verdict == Holds && f.Why == "" {
				continue
			}
			failed++
			if f.Verdict != DoesNotHold || !strings.Contains(f.Claim, test.claim) || !strings.Contains(f.Why, test.why) {
				t.Errorf("%v: unexpected %+v", test.at, f)
			}
		}
		if failed != 1 {
			t.Errorf("%v: %d claims fail, want the one with %q", test.at, failed, test.claim)
		}
	}
}

func TestAShortRunConfirmsNoClaim(t *testing.T) {
	for _, f := range agreeable(Quick()).Findings() {
		want := HoldsSoFar
		if strings.Contains(f.Claim, "N = 97") {
			want = NotMeasured
		}
		if f.Verdict != want {
			t.Errorf("%s: %s, want %s", f.Claim, f.Verdict, want)
		}
	}
}

func TestFloorsOnTheDefaultRegions(t *testing.T) {
	for s, want := range map[series]float64{{ours, 100}: 81, only(pbft): 176} {
		if got, _ := floor(model.DefaultRegions(), healthy(s, 97)); math.Abs(got-want) > 0.5 {
			t.Errorf("%s: %.1f ms, want about %.0f", s.title(), got, want)
		}
	}
}
