package remote

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"strings"
	"sync"

	"github.com/duobft/duobft/internal/protocol/crypt"
	"github.com/duobft/duobft/internal/protocol/usig"
)

// ErrRejected means that the daemon serves another link key, replica or cluster.
var ErrRejected = errors.New("the USIG turned this replica away")

// Hello is what a daemon says of itself. It has proved that it holds Key, and
// the caller must check that Key is one it wants. Quote is unverified, and is
// empty outside an enclave.
type Hello struct {
	Key   crypt.PublicKey
	Quote []byte
}

// Options say where a daemon is, and who calls it.
type Options struct {
	Address   string // "unix:PATH" or "HOST:PORT"
	Cluster   crypt.Digest
	ReplicaID int
	LinkKey   crypt.Seed
}

// Conn is a replica's link to its daemon. It is safe for concurrent use.
type Conn struct {
	raw      net.Conn
	link     *tls.Conn
	hello    Hello
	protocol string
	// One batch of requests and one of nonces may be out at once.
	requests, nonces stream
	once             sync.Once
	done             chan struct{}
	err              error // set before done is closed
}

// stream carries one kind of batch.
type stream struct {
	turn    sync.Mutex // held for the whole of one batch
	replies chan reply
}

type reply struct {
	kind kind
	body []byte
}

// Dial connects to a daemon. Once it returns, no batch of an older Conn will run.
func Dial(ctx context.Context, o Options) (*Conn, error) {
	c, err := connect(ctx, o, kindDial)
	if err == nil {
		go c.read()
	}
	return c, err
}

// Describe asks for a daemon's Hello. Unlike Dial, it leaves any older Conn working.
func Describe(ctx context.Context, o Options) (Hello, error) {
	c, err := connect(ctx, o, kindDescribe)
	if err != nil {
		return Hello{}, err
	}
	return c.hello, c.Close()
}

func connect(ctx context.Context, o Options, purpose kind) (*Conn, error) {
	network, target, err := ParseAddress(o.Address)
	if err != nil {
		return nil, err
	}
	config, err := newTLS(o.LinkKey)
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, handshakeTimeout)
	defer cancel()
	raw, err := new(net.Dialer).DialContext(ctx, network, target)
	if err != nil {
		return nil, fmt.Errorf("reaching the USIG at %s: %w", o.Address, err)
	}
	c := &Conn{raw: raw, link: tls.Client(raw, config), done: make(chan struct{})}
	c.requests.replies, c.nonces.replies = make(chan reply, 1), make(chan reply, 1)
	stop := context.AfterFunc(ctx, func() { _ = c.end(ctx.Err()) })
	err = c.identify(encodeIdentity(purpose, o.Cluster, o.ReplicaID))
	if !stop() {
		err = ctx.Err()
	}
	if err != nil {
		_ = c.end(err)
		return nil, fmt.Errorf("greeting the USIG at %s: %w", o.Address, err)
	}
	return c, nil
}

func (c *Conn) identify(identity []byte) (err error) {
	if c.hello.Key, err = peerKey(c.link); err != nil {
		return err
	}
	c.protocol = c.link.ConnectionState().NegotiatedProtocol
	if _, err := c.link.Write(identity); err != nil {
		return err
	}
	k, body, err := readFrame(c.link, MaxQuote)
	switch {
	case err != nil:
		return err
	case k == kindRejected:
		return fmt.Errorf("%w: %.400q", ErrRejected, body)
	case k != kindAccepted:
		return errMalformed
	case len(body) > 0:
		c.hello.Quote = body
	}
	return nil
}

// read runs even while no batch is out, so that Done is closed as soon as the daemon goes away.
func (c *Conn) read() {
	for {
		k, body, err := readFrame(c.link, statementSize*usig.MaxBatch)
		if err != nil {
			_ = c.end(err)
			return
		}
		replies := c.requests.replies
		if k == kindStatuses {
			replies = c.nonces.replies
		}
		select {
		case replies <- reply{k, body}:
		default:
			_ = c.end(fmt.Errorf("%w: an answer to nothing", errMalformed))
			return
		}
	}
}

// Attest has the daemon answer a batch, as usig.Device does. If the error is usig.ErrRefused,
// nothing has changed. After any other error the batch may have run, so Dial again and send the
// same batch.
func (c *Conn) Attest(ctx context.Context, batch []usig.Request) ([]usig.Statement, error) {
	if len(batch) > usig.MaxBatch {
		return nil, fmt.Errorf("%w: a batch holds at most %d requests, not %d", usig.ErrRefused, usig.MaxBatch, len(batch))
	}
	defer context.AfterFunc(ctx, func() { _ = c.end(ctx.Err()) })()
	c.requests.turn.Lock()
	defer c.requests.turn.Unlock()
	r, err := c.roundTrip(&c.requests, encodeBatch(batch))
	switch {
	case err != nil:
		return nil, err
	case r.kind == kindRefused:
		return nil, fmt.Errorf("%w: %.400q", usig.ErrRefused, strings.TrimPrefix(string(r.body), usig.ErrRefused.Error()+": "))
	case r.kind != kindAnswers:
		return nil, c.end(errMalformed)
	}
	answers, err := decodeAnswers(r.body, batch)
	if err != nil {
		return nil, c.end(err)
	}
	return answers, nil
}

func (c *Conn) roundTrip(s *stream, frame []byte) (reply, error) {
	if _, err := c.link.Write(frame); err != nil {
		return reply{}, c.end(err)
	}
	select {
	case <-c.done:
		return reply{}, c.err
	case r := <-s.replies:
		return r, nil
	}
}

// Hello is what the daemon said when the link was made.
func (c *Conn) Hello() Hello { return c.hello }

// Done is closed when the link ends, even while it is idle.
func (c *Conn) Done() <-chan struct{} { return c.done }

// Close ends the link. It may be called more than once.
func (c *Conn) Close() error {
	_ = c.end(net.ErrClosed)
	return nil
}

// end returns the first reason for which the link ended.
func (c *Conn) end(reason error) error {
	c.once.Do(func() {
		c.err = fmt.Errorf("the link to the USIG has ended: %w", reason)
		_ = c.raw.Close()
		close(c.done)
	})
	return c.err
}
