package gateway

import (
	"container/list"
	"context"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/peer"
	"google.golang.org/grpc/status"
)

const (
	// maxUnsent limits the bytes of answers that clients have yet to take. A connection's share is a
	// quarter. The last answer to be let in may pass either limit, so one of any size gets its turn.
	maxUnsent = 256 << 20
	// allowance is what a connection may hold whatever the others do, so that small calls go on.
	allowance = 16 << 10
	// maxWaiting keeps the waiting calls of one connection from using up maxCalls.
	maxWaiting = maxCalls / 4
	// takeTimeout is how long a connection has to take an allowance of bytes, while room is short.
	takeTimeout = 10 * time.Second
)

var errUnread = status.Error(codes.Unavailable,
	"duobft: too many answers are waiting to be sent, so the call did not run; read the earlier ones, and try again")

// budget counts the bytes that the gateway holds for answers, from before a call runs until gRPC has
// written the answer, or its connection has closed.
type budget struct {
	limit int

	mu    sync.Mutex
	held  int
	conns map[*connection]bool
}

func newBudget(limit int) *budget { return &budget{limit: limit, conns: map[*connection]bool{}} }

// connection is a client's connection, and its part of the budget.
type connection struct {
	net.Conn
	budget  *budget
	written atomic.Int64

	// budget.mu guards the rest. Of the bytes held, encoded are with gRPC, and the others are reserved.
	held, encoded int
	waiters       list.List
	closed        bool
	// hadBacklog and hadWritten are from the last look for stalled connections.
	hadBacklog bool
	hadWritten int64
}

type waiter struct {
	size    int
	granted chan struct{}
}

type budgetListener struct {
	net.Listener
	budget *budget
}

func (l budgetListener) Accept() (net.Conn, error) {
	conn, err := l.Listener.Accept()
	if err != nil {
		return nil, err
	}
	c := &connection{Conn: conn, budget: l.budget}
	l.budget.mu.Lock()
	defer l.budget.mu.Unlock()
	l.budget.conns[c] = true
	return c, nil
}

// clientAddr leads from a call to its connection, of which gRPC passes on only the addresses.
type clientAddr struct {
	net.Addr
	conn *connection
}

func (c *connection) RemoteAddr() net.Addr { return clientAddr{c.Conn.RemoteAddr(), c} }

func connectionOf(ctx context.Context) *connection {
	p, _ := peer.FromContext(ctx)
	return p.Addr.(clientAddr).conn
}

func (c *connection) Write(data []byte) (int, error) {
	n, err := c.Conn.Write(data)
	c.written.Add(int64(n))
	return n, err
}

// Close releases all that c holds, because gRPC does not hand back the buffers of a closed connection.
func (c *connection) Close() error {
	c.budget.mu.Lock()
	for c.waiters.Len() > 0 {
		close(c.waiters.Remove(c.waiters.Front()).(waiter).granted)
	}
	c.add(-c.held)
	c.closed = true
	delete(c.budget.conns, c)
	c.budget.mu.Unlock()
	return c.Conn.Close()
}

// fits reports whether c may hold size bytes in place of those that it has reserved. The caller has the lock.
func (c *connection) fits(size, reserved int) bool {
	b, own := c.budget, c.held-reserved
	return c.closed || own+size <= allowance || own < b.limit/4 && b.held-reserved < b.limit
}

// add changes what c holds, and gives any room that this makes to waiters. The caller has the lock.
func (c *connection) add(size int) {
	if c.closed {
		return
	}
	b := c.budget
	wasFull := b.held >= b.limit
	c.held, b.held = c.held+size, b.held+size
	if size >= 0 {
		return
	}
	if wasFull && b.held < b.limit {
		for other := range b.conns { // in random order, so that none is always last
			other.grant()
		}
	}
	c.grant()
}

func (c *connection) grant() {
	for c.waiters.Len() > 0 && c.fits(c.waiters.Front().Value.(waiter).size, 0) {
		w := c.waiters.Remove(c.waiters.Front()).(waiter)
		c.add(w.size)
		close(w.granted)
	}
}

// reserve waits for room, unless mostWaiting others already do. The caller must release the room.
func (c *connection) reserve(ctx context.Context, size, mostWaiting int) error {
	mu := &c.budget.mu
	mu.Lock()
	defer mu.Unlock()
	if c.fits(size, 0) {
		c.add(size)
		return nil
	}
	if c.waiters.Len() >= mostWaiting {
		return errUnread
	}
	w := waiter{size, make(chan struct{})}
	place := c.waiters.PushBack(w)
	mu.Unlock()
	select {
	case <-w.granted:
	case <-ctx.Done():
	}
	mu.Lock()
	select {
	case <-w.granted:
		return nil
	default:
		c.waiters.Remove(place)
		c.grant()
		return ctx.Err()
	}
}

// exchange gives up a reservation, and counts an encoded answer in its place if there is room. An
// answer that cannot be made again may take the gateway up to twice its limit.
func (c *connection) exchange(reserved, size int, once bool) bool {
	b := c.budget
	b.mu.Lock()
	defer b.mu.Unlock()
	ok := size <= reserved || c.fits(size, reserved) || once && b.held < 2*b.limit
	if !ok {
		size = 0
	}
	c.encoded += size
	c.add(size - reserved)
	return ok
}

// count is exchange for an answer that has been let in already.
func (c *connection) count(reserved, size int) { c.release(reserved, -size) }

func (c *connection) release(reserved, encoded int) {
	c.budget.mu.Lock()
	defer c.budget.mu.Unlock()
	c.encoded -= encoded
	c.add(-reserved - encoded)
}

// stalled returns the connections that hold up calls, and have taken next to nothing since it was last called.
func (b *budget) stalled() (found []*connection) {
	b.mu.Lock()
	defer b.mu.Unlock()
	for c := range b.conns {
		backlog, written := c.encoded > allowance, c.written.Load()
		if backlog && c.hadBacklog && written-c.hadWritten < allowance && (b.held >= b.limit || c.waiters.Len() > 0) {
			found = append(found, c)
		}
		c.hadBacklog, c.hadWritten = backlog, written
	}
	return found
}

func (g *Gateway) closeStalled() {
	for _, c := range g.budget.stalled() {
		g.options.Log.Warn("closing the connection of a client that does not read its answers", "client", c.RemoteAddr().String())
		_ = c.Close() // nothing more can be done with it
	}
}

func (g *Gateway) runStallChecks() {
	ticker := time.NewTicker(takeTimeout)
	defer ticker.Stop()
	for {
		select {
		case <-ticker.C:
			g.closeStalled()
		case <-g.runCtx.Done():
			return
		}
	}
}
