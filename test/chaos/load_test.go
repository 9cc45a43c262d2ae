//go:build processes || variants || docker

package chaos

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/duobft/duobft/client"
	"github.com/duobft/duobft/kv"
	"github.com/duobft/duobft/test/proctest"
	"github.com/duobft/duobft/test/readers"
)

var seed = flag.Uint64("seed", 1, "picks the order of the faults, their victims and the clients' commands")

const (
	// Most workers wait out every fault. The hasty ones give up, and leave unknown outcomes.
	patientWorkers, hastyWorkers = 6, 2
	haste                        = 300 * time.Millisecond

	// The checker's work doubles with each unknown outcome on a key, so a key is
	// retired after a few of them, or after many operations. All are read at the end.
	liveKeys, keyUnknowns, keyOperations = 3, 3, 300
)

var levels = readers.Levels

// load is a set of workers that contend for a few keys, and the history that they record.
type load struct {
	t          *testing.T
	clients    []*client.Client
	origin     time.Time
	running    context.Context
	cancel     context.CancelFunc
	workers    sync.WaitGroup
	readers    []readers.Reader
	watchers   *readers.Watchers
	subscriber *readers.Subscriber

	mu      sync.Mutex
	history []operation
	keys    []*key
	live    [liveKeys]*key
}

type key struct {
	name                 string
	operations, unknowns int
	// latest is a value lately seen, so that some swaps succeed.
	latest int64
}

func startLoad(t *testing.T, clientDir string) *load {
	ctx, cancel := context.WithCancel(t.Context())
	l := &load{t: t, origin: time.Now(), running: ctx, cancel: cancel}
	for range 3 {
		c, err := client.Open(clientDir, client.WithUndone(func(undone *client.UndoneError) { t.Error(undone) }))
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { _ = c.Close() })
		l.clients = append(l.clients, c)
	}
	t.Cleanup(l.stop)
	l.watchers, l.subscriber = readers.Watch(t, readers.Stateless(l.clients[0])), readers.Subscribe(t, l.clients[1])
	for worker := range patientWorkers + hastyWorkers {
		store, level := kv.New(l.clients[worker%len(l.clients)]), levels[worker%len(levels)]
		dice, patience := rand.New(rand.NewPCG(*seed, uint64(worker))), proctest.Patience
		if worker >= patientWorkers {
			patience = haste
		}
		l.workers.Go(func() {
			for ctx.Err() == nil && !t.Failed() {
				k, op := l.choose(dice)
				op.level = level
				l.perform(ctx, patience, store, k, op)
			}
		})
	}
	return l
}

func (l *load) now() int64 { return int64(time.Since(l.origin)) }

func (l *load) choose(dice *rand.Rand) (*key, operation) {
	l.mu.Lock()
	defer l.mu.Unlock()
	slot := dice.IntN(liveKeys)
	if k := l.live[slot]; k == nil || k.operations >= keyOperations || k.unknowns >= keyUnknowns {
		l.live[slot] = &key{name: fmt.Sprint("key", len(l.keys))}
		l.keys = append(l.keys, l.live[slot])
	}
	k := l.live[slot]
	k.operations++
	// Values are large and random, so that a lost or repeated write cannot pass for another.
	return k, operation{verb: []verb{get, put, add, add, cas}[dice.IntN(5)], value: 1 + dice.Int64N(1<<40), old: k.latest}
}

func (l *load) perform(ctx context.Context, patience time.Duration, store *kv.Client, k *key, op operation) operation {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	op.key, op.start = k.name, l.now()
	var err error
	op.answer, err = send(ctx, store.At(op.level), op)
	op.end, op.unknown = l.now(), errors.Is(err, client.ErrOutcomeUnknown)
	if err != nil && !op.unknown {
		// A command that was never sent stays out of the history, so it is caught if it runs.
		if ctx.Err() == nil || !errors.Is(err, ctx.Err()) {
			l.t.Errorf("%+v: %v", op, err)
		}
		op.unknown = true
		return op
	}
	l.record(k, op)
	return op
}

func (l *load) record(k *key, op operation) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.history = append(l.history, op)
	switch {
	case op.unknown:
		k.unknowns++
	case op.verb == get || op.verb == add:
		k.latest = op.answer.value
	case op.verb == put || op.answer.ok:
		k.latest = op.value
	}
}

func send(ctx context.Context, store *kv.Client, op operation) (a answer, err error) {
	text := func(n int64) []byte { return strconv.AppendInt(nil, n, 10) }
	switch op.verb {
	case put:
		_, err = store.Put(ctx, op.key, text(op.value))
	case add:
		a.value, err = store.Add(ctx, op.key, op.value)
	case cas:
		a.ok, err = store.CompareAndSwap(ctx, op.key, text(op.old), text(op.value))
	case get:
		var entry kv.Entry
		if entry, a.ok, err = store.Get(ctx, op.key); a.ok {
			a.value, err = strconv.ParseInt(string(entry.Value), 10, 64)
		}
	}
	return a, err
}

// count counts the recorded operations that began after a time, and match.
func (l *load) count(since int64, match func(operation) bool) (n int) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for i := len(l.history) - 1; i >= 0; i-- {
		if op := l.history[i]; op.start >= since && match(op) {
			n++
		}
	}
	return n
}

func answeredAt(level client.Level) func(operation) bool {
	return func(op operation) bool { return op.level == level && !op.unknown && op.reader == "" }
}

func unanswered(op operation) bool { return op.unknown }

// await waits for n matching operations that begin from now on.
func (l *load) await(what string, n int, match func(operation) bool) {
	l.t.Helper()
	l.awaitSince(l.now(), what, n, match)
}

func (l *load) awaitSince(since int64, what string, n int, match func(operation) bool) {
	l.t.Helper()
	proctest.Eventually(l.t, what, func() bool {
		if l.t.Failed() {
			l.t.FailNow()
		}
		return l.count(since, match) >= n
	})
}

// awaitAnswers waits until n new commands have been answered at each level.
func (l *load) awaitAnswers(n int) {
	l.t.Helper()
	for _, level := range levels {
		l.await(fmt.Sprint("answers at the level ", level), n, answeredAt(level))
	}
}

// awaitStatus waits until the replicas' accounts of themselves satisfy a condition.
func (l *load) awaitStatus(what string, condition func([]client.ReplicaStatus) bool) {
	l.t.Helper()
	var status client.Status
	defer func() {
		if l.t.Failed() {
			l.t.Logf("the last status: %+v", status)
		}
	}()
	wait := 100 * time.Millisecond // a frozen replica uses all of it, so it starts short
	proctest.Eventually(l.t, what, func() bool {
		wait += 50 * time.Millisecond
		ctx, cancel := context.WithTimeout(l.t.Context(), wait)
		defer cancel()
		var err error
		if status, err = l.clients[0].Status(ctx); err != nil {
			l.t.Fatal(err)
		}
		return condition(status.Replicas)
	})
}

// awaitPrimary waits for a primary that has started a view no lower than this one.
func (l *load) awaitPrimary(view uint64) (primary client.ReplicaStatus) {
	l.t.Helper()
	l.awaitStatus(fmt.Sprint("a primary of a view from ", view), func(replicas []client.ReplicaStatus) bool {
		for _, r := range replicas {
			if r.Primary && !r.ChangingView && r.View >= view {
				primary, view = r, r.View
			}
		}
		return primary.Reachable
	})
	return primary
}

// awaitCatchUp waits until every replica has all that is final now.
func (l *load) awaitCatchUp() {
	l.t.Helper()
	var goal uint64
	l.awaitStatus("every replica to catch up", func(replicas []client.ReplicaStatus) bool {
		lowest, highest := replicas[0].FinalHeight, uint64(0)
		for _, r := range replicas {
			lowest, highest = min(lowest, r.FinalHeight), max(highest, r.FinalHeight)
		}
		if goal == 0 {
			goal = highest
		}
		return goal > 0 && lowest >= goal
	})
}

func (l *load) stop() {
	l.cancel()
	l.workers.Wait()
}

// verify ends the load, reads every key, and checks the history, the watchers and the replicas' digests.
func (l *load) verify() {
	t := l.t
	t.Helper()
	l.stop()
	for _, k := range l.keys {
		l.workers.Go(func() {
			if l.perform(t.Context(), proctest.Patience, kv.New(l.clients[0]), k, operation{verb: get}).unknown {
				t.Errorf("the last read of %s got no answer", k.name)
			}
		})
	}
	l.workers.Wait()
	if err := check(l.history); err != nil {
		t.Fatal(err)
	}
	requireDoctoringCaught(t, l.history)
	swaps := l.count(0, func(op operation) bool { return op.verb == cas && op.answer.ok })
	if swaps == 0 {
		t.Error("no swap succeeded")
	}
	t.Logf("linearizable: %d operations on %d keys, with %d swaps, %d unknown outcomes and %d reads by etcd's API",
		len(l.history), len(l.keys), swaps, l.count(0, unanswered), l.count(0, func(op operation) bool { return op.reader != "" }))
	changes := l.watchers.Verify(kv.New(l.clients[0]))
	if err := checkWatched(l.history, changes); err != nil {
		t.Fatal(err)
	} else if events := l.subscriber.Verify(changes); events != len(changes) {
		t.Fatalf("%d changes made %d events", len(changes), events)
	}

	l.awaitStatus("the replicas to reach one final height", func(replicas []client.ReplicaStatus) bool {
		for _, r := range replicas {
			if !r.Reachable || r.FinalHeight != replicas[0].FinalHeight {
				return false
			}
			if r.StateDigest == "" || r.StateDigest != replicas[0].StateDigest || len(r.BrokenUSIGs) > 0 {
				t.Fatalf("state digests differ at one height, or a USIG signed twice: %+v", replicas)
			}
		}
		return true
	})
}
