package readers

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/duobft/duobft/kv"
	"github.com/duobft/duobft/test/proctest"
)

// firstRevision is that of a store's first change.
const firstRevision = 2

// Watchers follow the whole store from its first change, in a test whose commands each change at most one key.
type Watchers struct {
	t       testing.TB
	ctx     context.Context
	cancel  context.CancelFunc
	running sync.WaitGroup

	mu   sync.Mutex
	logs map[Reader][]kv.Event
}

// Watch starts a watcher on each reader. They run until Stop, or the end of the test.
func Watch(t testing.TB, readers ...Reader) *Watchers {
	w := &Watchers{t: t, logs: map[Reader][]kv.Event{}}
	w.ctx, w.cancel = context.WithCancel(t.Context())
	t.Cleanup(w.Stop)
	for _, reader := range readers {
		w.Add(reader, false)
	}
	return w
}

// Stop ends the watches.
func (w *Watchers) Stop() {
	w.cancel()
	w.running.Wait()
}

// Add starts another watcher. If its server is one that the test stops, it goes on after its last event, as etcd's client does.
// Any other watch must never break.
func (w *Watchers) Add(reader Reader, stops bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.logs[reader] = nil
	w.running.Go(func() {
		for next := int64(firstRevision); ; time.Sleep(20 * time.Millisecond) {
			err := reader.Watch(w.ctx, next, func(event kv.Event) {
				w.mu.Lock()
				defer w.mu.Unlock()
				w.logs[reader], next = append(w.logs[reader], event), event.ModRevision+1
			})
			if w.ctx.Err() != nil {
				return
			} else if !stops || !errors.Is(err, ErrUnavailable) {
				w.t.Errorf("the watch through %v ended before revision %d: %v", reader, next, err)
				return
			}
		}
	})
}

// Verify requires that each watcher gets every change exactly once and in order, and returns the changes. Nothing may write meanwhile.
func (w *Watchers) Verify(store *kv.Client) (changes []kv.Event) {
	w.t.Helper()
	ctx, cancel := context.WithTimeout(w.ctx, proctest.Patience)
	defer cancel()
	page, err := store.Range(ctx, kv.Range{Limit: 1})
	if err != nil {
		w.t.Fatal(err)
	}
	stored := map[string]kv.Entry{}
	for entry, err := range store.List(ctx, kv.Range{}) {
		if err != nil {
			w.t.Fatal(err)
		}
		stored[entry.Key] = entry
	}
	for reader := range w.snapshot() {
		var log []kv.Event
		proctest.Eventually(w.t, fmt.Sprintf("the watch through %v to reach revision %d", reader, page.Revision), func() bool {
			log = w.snapshot()[reader]
			return w.t.Failed() || len(log) > 0 && log[len(log)-1].ModRevision >= page.Revision
		})
		if err := CheckChanges(log, stored); err != nil {
			w.t.Fatalf("the watch through %v: %v", reader, err)
		}
		if changes != nil && !slices.EqualFunc(changes, log, func(a, b kv.Event) bool { return a.Deleted == b.Deleted && sameEntry(a.Entry, b.Entry) }) {
			w.t.Fatalf("the watch through %v saw other changes than another did", reader)
		}
		changes = log
	}
	w.t.Logf("%d watchers each saw %d changes once and in order", len(w.snapshot()), len(changes))
	return changes
}

func (w *Watchers) snapshot() map[Reader][]kv.Event {
	w.mu.Lock()
	defer w.mu.Unlock()
	return maps.Clone(w.logs)
}

// CheckChanges requires one change for each revision, in order, which together make the stored entries.
func CheckChanges(changes []kv.Event, stored map[string]kv.Entry) error {
	replayed := map[string]kv.Entry{}
	for i, change := range changes {
		switch want := int64(firstRevision + i); {
		case change.ModRevision != want:
			return fmt.Errorf("revision %d came in place of %d", change.ModRevision, want)
		case change.Deleted:
			delete(replayed, change.Key)
		case change.Version != replayed[change.Key].Version+1:
			return fmt.Errorf("version %d of %q came after version %d", change.Version, change.Key, replayed[change.Key].Version)
		default:
			replayed[change.Key] = change.Entry
		}
	}
	if !maps.EqualFunc(replayed, stored, sameEntry) {
		return fmt.Errorf("its %d changes do not make what the store holds", len(changes))
	}
	return nil
}

func sameEntry(a, b kv.Entry) bool {
	return a.Key == b.Key && bytes.Equal(a.Value, b.Value) && a.CreateRevision == b.CreateRevision && a.ModRevision == b.ModRevision && a.Version == b.Version
}
