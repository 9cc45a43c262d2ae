// Package port is a replica's one listening socket, which stays open from one epoch to the next.
//
// A [Port] accepts connections and runs their TLS handshakes. A caller that asks for an exchange of
// history goes to the history server. Any other goes to the [Router] of the current epoch, which
// gives it to the [Service] that its key may use. A [State] says which epoch that is. The package
// does not know what the services do.
//
// Start reading at [New], and then follow a connection through handshake.go and router.go.
package port

import (
	"cmp"
	"container/list"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/duobft/duobft/internal/host/transport/link"
	"github.com/duobft/duobft/internal/protocol/crypt"
	"github.com/duobft/duobft/internal/protocol/membership"
)

// acceptPause follows a failure to accept a connection.
const acceptPause = 20 * time.Millisecond

// Limits are those that tests change.
type Limits struct {
	link.Timeouts
	// Handshakes bounds the connections whose key is not yet known.
	Handshakes int
}

// DefaultLimits are the ones used outside tests.
var DefaultLimits = Limits{Timeouts: link.DefaultTimeouts, Handshakes: 1024}

// Options say whose a Port is.
type Options struct {
	Listener net.Listener
	Dial     link.DialFunc // optional
	History  *membership.History
	Log      *slog.Logger // optional
	Limits   Limits
}

// ExchangeFunc answers an exchange of history on c, which runs over raw. protocol is one of
// link.ExchangeProtocols.
type ExchangeFunc func(c io.ReadWriter, raw net.Conn, protocol string) error

// Port is a replica's listening socket. Its owner settles it, with a Router or with RefuseLinks,
// once at the start and again after each Move.
type Port struct {
	options Options
	// anonymous is the certificate for connections that are told nothing in the replica's name.
	anonymous tls.Certificate
	exchange  ExchangeFunc
	state     atomic.Pointer[State]

	ctx     context.Context
	stop    context.CancelCauseFunc
	running sync.WaitGroup

	mu         sync.Mutex
	handshakes list.List // of net.Conn, oldest first

	lastWarning atomic.Int64 // in Unix seconds
}

// New makes a Port that accepts nothing until Start.
func New(o Options) (*Port, error) {
	anonymous, err := link.NewCertificate(crypt.NewSeed())
	if err != nil {
		return nil, err
	}
	o.Log = cmp.Or(o.Log, slog.Default())
	p := &Port{options: o, anonymous: anonymous}
	p.state.Store(&State{History: o.History, replaced: make(chan struct{})})
	p.ctx, p.stop = context.WithCancelCause(context.Background())
	return p, nil
}

// Start begins to accept connections. Those that ask for an exchange go to the given function.
func (p *Port) Start(exchange ExchangeFunc) {
	p.exchange = exchange
	p.running.Go(p.accept)
}

// Context ends when the Port stops, because of Close or because its listener was closed. Its cause
// says which.
func (p *Port) Context() context.Context { return p.ctx }

// Dial returns the function with which the replica opens connections. It may be nil.
func (p *Port) Dial() link.DialFunc { return p.options.Dial }

// Log returns the replica's log. For anything that others can cause, use Warn instead.
func (p *Port) Log() *slog.Logger { return p.options.Log }

// Spawn starts work that Close waits for, unless the Port has stopped.
func (p *Port) Spawn(work func()) (started bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.ctx.Err() != nil {
		return false
	}
	p.running.Go(work)
	return true
}

func (p *Port) accept() {
	for p.ctx.Err() == nil {
		raw, err := p.options.Listener.Accept()
		switch {
		case errors.Is(err, net.ErrClosed):
			p.stop(fmt.Errorf("the listener at %s was closed", p.options.Listener.Addr()))
		case err != nil: // the process is probably out of file descriptors
			p.Warn("cannot accept a connection", "error", err)
			time.Sleep(acceptPause)
		default:
			entry := p.beginHandshake(raw)
			p.running.Go(func() { p.admit(raw, entry) })
		}
	}
}

// Close closes the listener and every connection, and waits for all the Port's goroutines.
func (p *Port) Close() {
	p.mu.Lock()
	p.stop(net.ErrClosed)
	p.mu.Unlock()
	_ = p.options.Listener.Close()
	p.running.Wait()
}

// Warn logs once a second at most, because others decide how often it is called.
func (p *Port) Warn(message string, args ...any) {
	if now := time.Now().Unix(); p.ctx.Err() == nil && p.lastWarning.Swap(now) != now {
		p.options.Log.Warn(message, args...)
	}
}
