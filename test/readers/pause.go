//go:build unix

package readers

import (
	"bytes"
	"context"
	"net"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"

	etcd "go.etcd.io/etcd/api/v3/etcdserverpb"
	"google.golang.org/grpc/credentials/insecure"

	"github.com/duobft/duobft/client"
	"github.com/duobft/duobft/kv"
	"github.com/duobft/duobft/test/proctest"
)

// Answer is what a read got.
type Answer struct {
	Level client.Level
	Entry kv.Entry
	Found bool
	Err   error
}

// Pause stops the server's process, and calls meanwhile, which should write the key. It then puts reads of that key
// on the server's socket, and wakes it. They are a linearizable read at each level, and a serializable one.
// If that last one is stale, the server did wake with an old state, and a careless read would have shown it.
func (s *Server) Pause(t testing.TB, p *proctest.Process, key string, meanwhile func()) (linearizable []Answer, serializable Answer) {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), 2*proctest.Patience)
	defer cancel()
	var sent atomic.Int64
	own := dial(t, s.name, s.Address, insecure.NewCredentials(), func(conn net.Conn) net.Conn { return countingConn{conn, []byte(key), &sent} })
	// This also gives a server that kept answers, or positions, something to reuse.
	if _, _, err := own.Get(ctx, key, client.Strongest); err != nil {
		t.Fatalf("reading through %v before its pause: %v", s, err)
	}
	p.Signal(syscall.SIGSTOP)
	meanwhile()

	answers := []Answer{{Level: client.Strongest}, {Level: client.Hybrid}, {Level: client.Strongest}}
	sent.Store(0)
	var reads sync.WaitGroup
	for i := range answers {
		reads.Go(func() {
			a := &answers[i]
			a.Entry, a.Found, a.Err = own.get(ctx, &etcd.RangeRequest{Key: []byte(key), Serializable: i == 0}, a.Level)
		})
	}
	proctest.Eventually(t, "the reads to be on the socket", func() bool { return sent.Load() >= int64(len(answers)) })
	p.Signal(syscall.SIGCONT)
	reads.Wait()
	return answers[1:], answers[0]
}

// countingConn counts how often some bytes have been written to a socket.
type countingConn struct {
	net.Conn
	text  []byte
	count *atomic.Int64
}

func (c countingConn) Write(data []byte) (int, error) {
	n, err := c.Conn.Write(data)
	c.count.Add(int64(bytes.Count(data[:n], c.text)))
	return n, err
}
