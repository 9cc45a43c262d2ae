//go:build processes || variants || docker

package chaos

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/duobft/duobft/kv"
	"github.com/duobft/duobft/test/proctest"
	"github.com/duobft/duobft/test/readers"
)

// readPause leaves the machine to the workers, as a read costs far less waiting than a write.
const readPause = 50 * time.Millisecond

// read adds a watcher, and a worker that only reads, at both levels. stops says whether a fault stops that reader's process.
func (l *load) read(reader readers.Reader, stops bool) {
	l.watchers.Add(reader, stops)
	l.readers = append(l.readers, reader)
	dice := rand.New(rand.NewPCG(*seed, uint64(1<<16+len(l.readers))))
	l.workers.Go(func() {
		for turn := 0; l.running.Err() == nil && !l.t.Failed(); turn++ {
			k, _ := l.choose(dice)
			op := operation{verb: get, key: k.name, level: levels[turn%len(levels)], reader: reader.String(), start: l.now()}
			ctx, cancel := context.WithTimeout(l.running, proctest.Patience)
			entry, found, err := reader.Get(ctx, op.key, op.level)
			cancel()
			if err == nil {
				l.record(k, l.answered(op, entry, found))
			} else if l.running.Err() == nil && !errors.Is(err, readers.ErrUnavailable) {
				l.t.Errorf("%+v: %v", op, err)
			}
			time.Sleep(readPause)
		}
	})
}

// answered completes a read.
func (l *load) answered(op operation, entry kv.Entry, found bool) operation {
	if op.end, op.answer.ok = l.now(), found; found {
		var err error
		if op.answer.value, err = strconv.ParseInt(string(entry.Value), 10, 64); err != nil {
			l.t.Errorf("%+v: %v", op, err)
		}
	}
	return op
}

// awaitReaders waits until each reader has answered, at each level, a read that began after a time.
func (l *load) awaitReaders(since int64) {
	l.t.Helper()
	for _, reader := range l.readers {
		for _, level := range levels {
			l.awaitSince(since, fmt.Sprintf("a read through %v at the level %v", reader, level), 1, func(op operation) bool {
				return op.reader == reader.String() && op.level == level
			})
		}
	}
}

// checkWatched requires that each acknowledged write is among the changes. Its value tells it from all others.
func checkWatched(history []operation, changes []kv.Event) error {
	seen := map[[2]string]bool{}
	for _, change := range changes {
		seen[[2]string{change.Key, string(change.Value)}] = true
	}
	for _, op := range history {
		value := op.value
		if op.verb == add {
			value = op.answer.value
		}
		wrote := op.verb == put || op.verb == add || op.verb == cas && op.answer.ok
		if wrote && !op.unknown && !seen[[2]string{op.key, strconv.FormatInt(value, 10)}] {
			return fmt.Errorf("no watcher saw %+v", op)
		}
	}
	return nil
}

func TestWatchChecker(t *testing.T) {
	var changes []kv.Event
	for i, key := range []string{"a", "b", "a"} {
		changes = append(changes, kv.Event{Entry: kv.Entry{Key: key, Value: fmt.Append(nil, i), ModRevision: int64(2 + i), Version: int64(1 + i/2)}})
	}
	stored := map[string]kv.Entry{"a": changes[2].Entry, "b": changes[1].Entry}
	if err := errors.Join(readers.CheckChanges(changes, stored), checkWatched([]operation{{verb: put, key: "b", value: 1}}, changes)); err != nil {
		t.Error(err)
	}
	for name, wrong := range map[string][]kv.Event{
		"a gap":         changes[1:],
		"a missing end": changes[:2],
		"a repeat":      slices.Insert(slices.Clone(changes), 1, changes[0]),
		"a swap":        {changes[1], changes[0], changes[2]},
	} {
		if readers.CheckChanges(wrong, stored) == nil {
			t.Errorf("%s was not caught", name)
		}
	}
	if checkWatched([]operation{{verb: put, key: "b", value: 2}}, changes) == nil {
		t.Error("a write that nobody saw was not caught")
	}
}
