package transport

import (
	"context"
	"crypto/tls"
	"errors"
	"net"
	"sync/atomic"
	"time"

	"github.com/duobft/duobft/internal/crypt"
)

var (
	errSilent   = errors.New("the other side has gone silent")
	errReplaced = errors.New("a newer connection has taken this one's place")
)

// conn is a connection whose TLS handshake is done.
type conn struct {
	*tls.Conn
	key crypt.PublicKey
	// ctx ends when the connection does, and its cause says why.
	ctx context.Context
	end context.CancelCauseFunc

	// unread is what the dialer read before it gave the connection to gRPC.
	unread []byte
	// streaming says that the connection has had its one stream.
	streaming atomic.Bool
}

// socket notes whether any bytes arrive.
type socket struct {
	net.Conn
	heard atomic.Bool
}

func (s *socket) Read(buffer []byte) (int, error) {
	n, err := s.Conn.Read(buffer)
	s.heard.Store(true)
	return n, err
}

// newConn takes a TLS connection over a socket, which it closes when ctx ends.
//
// It also closes one on which no byte arrives for several heartbeats. A ping
// would wait behind data on a slow link; this way either data or a heartbeat is
// always arriving, and only a dead link is silent.
func newConn(ctx context.Context, secured *tls.Conn, heartbeat time.Duration) *conn {
	c, raw := &conn{Conn: secured}, secured.NetConn().(*socket)
	c.key, _ = presentedKey(secured.ConnectionState())
	c.ctx, c.end = context.WithCancelCause(ctx)
	go func() {
		defer func() { _ = raw.Close() }()
		beats := time.NewTicker(heartbeat)
		defer beats.Stop()
		for silent := 0; silent < silentBeats; {
			select {
			case <-c.ctx.Done():
				return
			case <-beats.C:
			}
			if silent++; raw.heard.Swap(false) {
				silent = 0
			}
		}
		c.end(errSilent)
	}()
	return c
}

func (c *conn) Read(buffer []byte) (int, error) {
	if len(c.unread) > 0 {
		n := copy(buffer, c.unread)
		c.unread = c.unread[n:]
		return n, nil
	}
	return c.Conn.Read(buffer)
}

// Close skips TLS's closing alert, which would block on a dead link.
func (c *conn) Close() error {
	c.end(net.ErrClosed)
	return nil
}

// AuthType lets gRPC hand the connection to its calls, as a credentials.AuthInfo.
func (*conn) AuthType() string { return "tls" }
