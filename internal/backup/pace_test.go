package backup

import (
	"bytes"
	"errors"
	"slices"
	"testing"
	"time"

	"github.com/duobft/duobft/internal/wire"
)

// taking is a source whose answers move the rig's clock on.
func (r *rig) taking(d time.Duration, then conduct) conduct {
	return func(n int, c *wire.Chunk) error {
		r.now = r.now.Add(d)
		return then(n, c)
	}
}

func TestFetchLeavesASlowSource(t *testing.T) {
	r := newRig(t, 60)
	want := r.file(t)
	dawdles, slow := r.taking(9*time.Second, honest), r.taking(time.Second/10, honest)
	silent := r.taking(10*time.Second, func(int, *wire.Chunk) error { return refusal{errSilent} })
	lies := func(_ int, c *wire.Chunk) error { c.Entries[len(c.Entries)-1] ^= 1; return nil }
	stumbles := func(n int, c *wire.Chunk) error {
		if n == 1 {
			return silent(n, c)
		}
		return nil
	}
	for name, c := range map[string]struct {
		sources []conduct
		within  time.Duration
	}{
		"one dawdles":           {[]conduct{dawdles, honest}, 9 * time.Second},
		"all are slow":          {[]conduct{dawdles, silent, slow, slow}, 40 * time.Second},
		"the only one is slow":  {[]conduct{dawdles}, time.Hour},
		"the fast one stumbles": {[]conduct{dawdles, stumbles}, 3 * time.Minute},
		"the fast ones lie":     {[]conduct{slow, lies, lies}, time.Minute},
		"one dawdles, one lies": {[]conduct{dawdles, lies, honest}, 20 * time.Second},
		"one lies, one dawdles": {[]conduct{lies, dawdles, honest}, 20 * time.Second},
	} {
		start := r.now
		got, err := r.fetch(t, c.sources...)
		if took := r.now.Sub(start); err != nil || !bytes.Equal(got, want) || took > c.within {
			t.Errorf("when %s: %v, and %d bytes of %d in %v", name, err, len(got), len(want), took)
		}
	}
}

func TestAnySignerMayGoFirst(t *testing.T) {
	h := newRig(t, 0).header
	v, firsts := &visit{config: h.Config}, map[int]bool{}
	for range 100 {
		sources := v.sources(h)
		if !slices.Equal(sources, []int{0, 2, 1, 3}) && !slices.Equal(sources, []int{2, 0, 1, 3}) {
			t.Fatalf("the sources are %v", sources)
		}
		firsts[sources[0]] = true
	}
	if len(firsts) != 2 {
		t.Errorf("only %v went first", firsts)
	}
}

type deadLinks struct{ links }

func (deadLinks) Send(int, wire.ToReplica) {}

func TestASilentSourceTimesOut(t *testing.T) {
	var now time.Time
	v := &visit{Source: Source{Timeout: time.Hour}, ctx: t.Context(), links: deadLinks{}, wake: make(chan struct{}, 1), hosts: make([]host, 1)}
	v.changed = func() bool { return false }
	v.now = func() time.Time {
		if now = now.Add(time.Minute); now.Sub(time.Time{}) > 2*v.Timeout {
			t.Fatal("it is still waiting")
		}
		select {
		case v.wake <- struct{}{}:
		default:
		}
		return now
	}
	_, err := v.ask(0, &wire.FetchChunk{})
	if refused, ok := errors.AsType[refusal](err); !ok || !errors.Is(refused.error, errSilent) || now.Sub(time.Time{}) < v.Timeout {
		t.Errorf("after %v: %v", now.Sub(time.Time{}), err)
	}
}
