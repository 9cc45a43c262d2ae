//go:build (processes || variants || docker) && unix

package chaos

import (
	"errors"
	"fmt"
	"testing"
	"time"

	"github.com/duobft/duobft/client"
	"github.com/duobft/duobft/kv"
	"github.com/duobft/duobft/test/proctest"
	"github.com/duobft/duobft/test/readers"
)

// pause freezes a server while meanwhile runs, overwrites a key, and wakes the server with reads of that key waiting.
// The linearizable ones join the history. It reports whether the checker rejects the serializable one.
func (l *load) pause(server *readers.Server, process *proctest.Process, meanwhile func()) (caught bool) {
	t := l.t
	t.Helper()
	l.mu.Lock()
	k := &key{name: fmt.Sprint("paused", len(l.keys))}
	l.keys = append(l.keys, k)
	l.mu.Unlock()
	var writes []operation
	write := func(level client.Level) {
		op := l.perform(t.Context(), proctest.Patience, kv.New(l.clients[0]), k, operation{verb: put, value: int64(1 + len(writes)), level: level})
		if writes = append(writes, op); op.unknown {
			t.Fatalf("%+v got no answer", op)
		}
	}
	write(client.Strongest)
	read := operation{verb: get, key: k.name, reader: server.String() + " on waking"}
	linearizable, serializable := server.Pause(t, process, k.name, func() {
		meanwhile()
		write(client.Strongest)
		write(client.Hybrid) // which a BFT read must see too
		read.start = l.now()
	})
	complete := func(a readers.Answer) operation {
		if read.level = a.Level; a.Err != nil {
			t.Fatalf("%+v: %v", read, a.Err)
		}
		return l.answered(read, a.Entry, a.Found)
	}
	for _, a := range linearizable {
		l.record(k, complete(a))
	}
	return errors.Is(check(append(writes, complete(serializable))), errNotLinearizable)
}

// pauseUntilCaught pauses a server until it has woken with a state so old that the checker rejects a read of it.
// Only the first pause calls meanwhile.
func (l *load) pauseUntilCaught(server *readers.Server, process *proctest.Process, meanwhile func()) {
	l.t.Helper()
	proctest.Eventually(l.t, fmt.Sprintf("a serializable read through %v to be caught as stale", server), func() bool {
		caught := l.pause(server, process, meanwhile)
		l.t.Logf("%v woke, and its serializable read was caught as stale: %t", server, caught)
		meanwhile = func() { l.awaitAnswers(10) }
		return caught
	})
}

func TestReadsAndIdleWatchersAddNoBlock(t *testing.T) {
	t.Parallel()
	cluster := proctest.Init(t, 4, "--view-timeout", "10s")
	own := readers.NewServer(t, "replica 1")
	cluster.ServeFlags[1] = own.ServeFlags(cluster.ClientDir())
	cluster.Start(cluster.All()...)
	c, err := client.Open(cluster.ClientDir())
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = c.Close() })
	all := []readers.Reader{readers.Stateless(c), own, readers.StartObserver(t, cluster.ClientDir()), readers.StartGateway(t, cluster.ClientDir())}
	watchers, subscriber := readers.Watch(t, all...), readers.Subscribe(t, c)
	cluster.Run("put", "key", "before").OK(t)
	watchers.Verify(kv.New(c))
	// This outlasts the two seconds between a gateway's checks for leases.
	readers.RequireNoBlocks(t, c, "key", 2500*time.Millisecond, all...)
	cluster.Run("put", "key", "after").OK(t)
	subscriber.Verify(watchers.Verify(kv.New(c)))
}
