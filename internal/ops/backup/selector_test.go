package backup

import (
	"bytes"
	"errors"
	"io"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/duobft/duobft/internal/protocol/cluster"
	"github.com/duobft/duobft/internal/protocol/state"
	"github.com/duobft/duobft/internal/protocol/wire"
)

// taking is a source whose answers take time.
func taking(d time.Duration, then behavior) behavior {
	return func(n int, c *wire.Chunk) error {
		time.Sleep(d)
		return then(n, c)
	}
}

// from changes a source's behavior at its nth answer.
func from(nth int, before, after behavior) behavior {
	return func(n int, c *wire.Chunk) error {
		if n < nth {
			return before(n, c)
		}
		return after(n, c)
	}
}

func lies(_ int, c *wire.Chunk) error {
	c.Entries[len(c.Entries)-1] ^= 1
	return nil
}

var (
	verySlow, slow = taking(9*time.Second, honest), taking(time.Second, honest)
	silent         = taking(10*time.Second, func(int, *wire.Chunk) error { return sourceError{errTimeout} })
)

// fetchesWithin runs a fetch on a virtual clock.
func (r *rig) fetchesWithin(t *testing.T, want []byte, limit time.Duration, sources ...behavior) {
	synctest.Test(t, func(t *testing.T) {
		start := time.Now()
		got, err := r.fetch(t, sources...)
		if took := time.Since(start); err != nil || !bytes.Equal(got, want) || took > limit {
			t.Errorf("%v, and %d bytes of %d in %v", err, len(got), len(want), took)
		}
	})
}

// The state has about 30 chunks, so a source that is very slow takes over four minutes.
func TestFetchLeavesASlowSource(t *testing.T) {
	r := newRig(t, 60)
	want := r.file(t)
	quick := taking(time.Second/10, honest)
	for name, c := range map[string]struct {
		sources []behavior
		within  time.Duration
	}{
		"one is very slow":                              {[]behavior{verySlow, honest}, 9 * time.Second},
		"all are slow":                                  {[]behavior{verySlow, silent, quick, quick}, 40 * time.Second},
		"the only one is slow":                          {[]behavior{verySlow}, time.Hour},
		"the fast one stumbles":                         {[]behavior{verySlow, from(2, silent, honest)}, 3 * time.Minute},
		"the fast ones lie":                             {[]behavior{quick, lies, lies}, time.Minute},
		"one is very slow, one lies":                    {[]behavior{verySlow, lies, honest}, 20 * time.Second},
		"one lies, one is very slow":                    {[]behavior{lies, verySlow, honest}, 20 * time.Second},
		"one lies, and is very slow":                    {[]behavior{from(2, taking(9*time.Second, lies), verySlow), slow}, 150 * time.Second},
		"one lies, and is quick, and then is very slow": {[]behavior{slow, from(3, lies, verySlow)}, 150 * time.Second},
		"one is quick, and then silent":                 {[]behavior{from(20, honest, silent), slow}, time.Minute},
		"many are silent":                               {[]behavior{slow, silent, silent, silent}, 2 * time.Minute},
	} {
		t.Run(name, func(t *testing.T) { r.fetchesWithin(t, want, c.within, c.sources...) })
	}
}

func TestATrialDoesNotWaitOutTheTimeout(t *testing.T) {
	r := newRig(t, 60)
	want, steady := r.file(t), taking(time.Second/4, honest)
	r.fetchesWithin(t, want, 10*time.Second, steady, hangs)

	// One that was too slow for its trial still gets a turn if the fastest then fails.
	var tried bool
	diesAfterTheTrial := func(n int, c *wire.Chunk) error {
		if tried {
			return sourceError{io.EOF}
		}
		return steady(n, c)
	}
	late := func(int, *wire.Chunk) error {
		tried = true
		return errHangs
	}
	r.fetchesWithin(t, want, 10*time.Second, diesAfterTheTrial, from(2, late, honest))
}

// Under heavy load a snapshot is held for too short a time for any fixed speed to be enough.
func TestNoSpeedIsEnoughToBeKept(t *testing.T) {
	r := newRigUnder(t, cluster.Rules{}, 16, func(tx *state.Tx, key []byte) ([]byte, error) {
		tx.Set(key, make([]byte, 1<<20))
		return nil, nil
	})
	r.chunkBytes = 1 << 20
	r.fetchesWithin(t, r.file(t), trialGap+time.Second, taking(900*time.Millisecond, honest), honest)
}

func TestManyFaultySourcesWasteOnlyHalfOfTheTime(t *testing.T) {
	const correct, faulty = 0, 40
	for name, answer := range map[string]func(nth int) (took time.Duration, failed bool){
		"is silent":    func(int) (time.Duration, bool) { return 10 * time.Second, true },
		"is very slow": func(int) (time.Duration, bool) { return 9 * time.Second, false },
		"passes its trial, and is then silent": func(nth int) (time.Duration, bool) {
			return time.Duration(nth%2) * 10 * time.Second, nth%2 == 1
		},
	} {
		synctest.Test(t, func(t *testing.T) {
			var sources []int
			for source := range 1 + faulty {
				sources = append(sources, source)
			}
			p, start, asked, served := newSelector(sources), time.Now(), map[int]int{}, time.Duration(0)
			for time.Since(start) < time.Hour {
				s, trial := p.choose()
				took, failed := answer(asked[s.source])
				if asked[s.source]++; s.source == correct {
					took, failed = time.Second, false
					served += took
				}
				time.Sleep(took)
				p.record(s, trial, time.Now().Add(-took), 1<<20, failed)
			}
			if served < 29*time.Minute {
				t.Errorf("when each faulty source %s, the correct one serves for %v of an hour", name, served)
			}
		})
	}
}

func TestAnySignerMayGoFirst(t *testing.T) {
	h := newRig(t, 0).header
	d, firsts := &download{config: h.Config}, map[int]bool{}
	for range 100 {
		sources := d.sources(h)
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
	synctest.Test(t, func(t *testing.T) {
		d := &download{Source: Source{Timeout: 10 * time.Second}, links: deadLinks{}, replicas: make([]replicaState, 1), updated: make(chan struct{})}
		d.changed = func() bool { return false }
		start := time.Now()
		var chatter sync.WaitGroup
		defer chatter.Wait()
		chatter.Go(func() {
			for ; time.Since(start) < 2*d.Timeout; time.Sleep(time.Second) {
				d.Receive(0, []wire.ToClient{&wire.Chunk{Slot: 1}}) // not the one that was asked for
			}
		})
		_, err := d.ask(t.Context(), 0, &wire.FetchChunk{})
		took := time.Since(start)
		if refused, ok := errors.AsType[sourceError](err); !ok || !errors.Is(refused.error, errTimeout) || took < d.Timeout || took > d.Timeout+pollInterval {
			t.Errorf("after %v: %v", took, err)
		}
	})
}
