//go:build members && unix

package members

import (
	"context"
	"errors"
	"fmt"
	"testing"

	"github.com/duobft/duobft/client"
	"github.com/duobft/duobft/test/proctest"
	"github.com/duobft/duobft/test/readers"
)

const pausedKey = "paused"

func TestReadersSleepThroughChanges(t *testing.T) {
	r := dealt(t)
	stays, leaves := r.serveEtcd(1), r.serveEtcd(3)
	r.start(0, 1, 2, 3)
	observer := readers.StartObserver(t, r.path("client"))
	l := r.load()
	subscriber := readers.Subscribe(t, l.client)
	l.read(readers.Stateless(l.client), stays, observer, readers.StartGateway(t, r.path("client")))

	// The replica wakes in a configuration that has ended, and does not yet know that it is no member.
	l.pause(leaves, r.replicas[3], true, func() { r.change("member", "replace", "3", r.joiner(4, r.addresses[4])).OK(t) })
	r.replicas[3].WaitFor(t, "may be stopped")
	if _, _, err := leaves.Get(t.Context(), pausedKey, client.Strongest); !errors.Is(err, readers.ErrUnavailable) {
		t.Fatalf("a replica that has left must send etcd's clients to another, but a read gave %v", err)
	}
	r.kill(3)
	r.expect(1, 0, 1, 2, 4)

	l.pause(observer.Server, observer.Process, false, func() {
		r.change("member", "replace", "0", r.joiner(5, r.addresses[5])).OK(t)
		r.expect(1, 1, 2, 4, 5)
		r.kill(0)
	})
	l.pause(stays, r.replicas[1], false, func() { r.change("member", "add", r.joiner(6, r.addresses[6])).OK(t) })
	r.expect(1, 1, 2, 4, 5, 6)
	l.finish()
	l.verifyReaders(subscriber)
}

// pause freezes a server during a change, overwrites a key, and wakes the server with reads of that key waiting.
// Each must see that write. A server that the change removes may refuse them instead.
func (l *load) pause(server *readers.Server, process *proctest.Process, removed bool, change func()) {
	l.t.Helper()
	ctx, cancel := context.WithTimeout(l.t.Context(), 2*proctest.Patience)
	defer cancel()
	var latest int64
	write := func() {
		var err error
		latest, err = l.store.Put(ctx, pausedKey, fmt.Append(nil, "after ", latest))
		check(l.t, err)
	}
	write()
	linearizable, serializable := server.Pause(l.t, process, pausedKey, func() {
		change()
		write()
	})
	for _, a := range linearizable {
		if removed && errors.Is(a.Err, readers.ErrUnavailable) {
			continue
		} else if a.Err != nil || a.Entry.ModRevision != latest {
			l.t.Fatalf("%v woke after a write at revision %d, and answered %+v", server, latest, a)
		}
	}
	l.t.Logf("%v woke after a write at revision %d, and its serializable read got revision %d (%v)", server, latest, serializable.Entry.ModRevision, serializable.Err)
	l.progress()
}
