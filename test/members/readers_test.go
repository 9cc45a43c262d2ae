//go:build members || released

package members

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/duobft/duobft/client"
	"github.com/duobft/duobft/test/proctest"
	"github.com/duobft/duobft/test/readers"
)

// read adds a watcher, and a worker that reads, for each of these. Their processes must stay up.
func (l *load) read(all ...readers.Reader) {
	if l.watchers == nil {
		l.watchers = readers.Watch(l.t)
	}
	for _, each := range all {
		r := &reader{Reader: each}
		l.readers = append(l.readers, r)
		l.watchers.Add(each, false)
		l.workers.Go(func() {
			for writer := 0; l.running.Err() == nil; writer = (writer + 1) % len(l.acknowledged) {
				var err error
				for _, level := range readers.Levels {
					if err == nil {
						err = l.readNewest(r, writer, level)
					}
				}
				if err == nil {
					r.rounds.Add(1)
				} else if l.running.Err() == nil && !errors.Is(err, readers.ErrUnavailable) {
					l.t.Errorf("reading through %v: %v", r, err)
					return
				}
				time.Sleep(50 * time.Millisecond) // leaves time for the tests beside this one
			}
		})
	}
	l.progress()
}

// readNewest reads the last key of a writer that is known to exist, and then the next. Each key is written once, so
// reads are linearizable if they find whatever was acknowledged, or found by any reader, before they began.
func (l *load) readNewest(r readers.Reader, writer int, level client.Level) error {
	ctx, cancel := context.WithTimeout(l.running, proctest.Patience)
	defer cancel()
	seen := l.seen[writer].Load()
	known := max(seen, l.acknowledged[writer].Load())
	if entry, _, err := r.Get(ctx, loadKey(writer, known-1), level); err != nil {
		return err
	} else if string(entry.Value) != "1" || entry.Version != 1 {
		return fmt.Errorf("%s has been written once, and a read at the level %v got %+v", loadKey(writer, known-1), level, entry)
	}
	_, found, err := r.Get(ctx, loadKey(writer, known), level)
	if found {
		l.seen[writer].CompareAndSwap(seen, known+1)
	}
	return err
}

// serveEtcd makes a replica serve etcd's API from its next start.
func (r *rig) serveEtcd(id int) *readers.Server {
	server := readers.NewServer(r.t, fmt.Sprint("replica ", id))
	r.flags[id] = server.ServeFlags(r.path("client"))
	return server
}

// verifyReaders checks what the watchers and a subscriber saw, and that reads add no block. Nothing may write any more.
func (l *load) verifyReaders(subscriber *readers.Subscriber) {
	l.t.Helper()
	subscriber.Verify(l.watchers.Verify(l.store))
	var all []readers.Reader
	for _, r := range l.readers {
		all = append(all, r.Reader)
	}
	readers.RequireNoBlocks(l.t, l.client, loadKey(0, 0), time.Second, all...)
	l.watchers.Stop()
}
