package port

import (
	"container/list"
	"context"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"slices"
	"strings"
	"syscall"

	"github.com/duobft/duobft/internal/host/transport/link"
)

// negotiate chooses among the protocols that a caller offers. It returns a Router if that is to
// have the connection.
func (p *Port) negotiate(ctx context.Context, offered []string) (protocol string, _ *Router, _ error) {
	for _, name := range link.ExchangeProtocols {
		if slices.Contains(offered, name) {
			return name, nil, nil
		}
	}
	s, err := p.Settled(ctx)
	if err != nil {
		return "", nil, err
	}
	config := s.History.Current()
	tag := link.ClusterTag(config)
	ours := slices.IndexFunc(offered, func(name string) bool { return strings.HasPrefix(name, tag) })
	switch {
	case ours >= 0 && offered[ours] != tag+link.EpochName(config):
		return link.OtherEpochProtocol, nil, nil
	case ours >= 0 && s.stopping && slices.Contains(offered, link.StoppingProtocol):
		return link.StoppingProtocol, nil, nil
	case ours >= 0 && s.router == nil:
		return link.NotListedProtocol, nil, nil
	}
	return link.Protocol, s.router, nil
}

// beginHandshake makes room by closing the oldest unfinished handshake, so that connections which
// send nothing cannot keep the others out.
func (p *Port) beginHandshake(raw net.Conn) *list.Element {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.handshakes.Len() >= p.options.Limits.Handshakes {
		_ = p.handshakes.Remove(p.handshakes.Front()).(net.Conn).Close()
	}
	return p.handshakes.PushBack(raw)
}

// admit runs the TLS handshake, and passes the connection to the history server or the Router.
func (p *Port) admit(raw net.Conn, entry *list.Element) {
	var protocol string
	var router *Router
	ctx, cancel := context.WithTimeout(p.ctx, p.options.Limits.Handshake)
	secured := tls.Server(link.Watch(raw), &tls.Config{
		MinVersion: tls.VersionTLS13,
		GetConfigForClient: func(hello *tls.ClientHelloInfo) (_ *tls.Config, err error) {
			if protocol, router, err = p.negotiate(ctx, hello.SupportedProtos); router != nil {
				return router.tls, nil
			}
			return &tls.Config{
				MinVersion: tls.VersionTLS13, Certificates: []tls.Certificate{p.anonymous}, NextProtos: []string{protocol}, SessionTicketsDisabled: true,
			}, err
		},
	})
	err := secured.HandshakeContext(ctx)
	cancel()
	p.mu.Lock()
	p.handshakes.Remove(entry)
	p.mu.Unlock()

	switch {
	case err == nil && slices.Contains(link.ExchangeProtocols, protocol):
		_ = p.exchange(secured, raw, protocol) // anyone may call, so a failure is not worth logging
	case err == nil && router != nil:
		if err = router.admit(secured); err == nil {
			return
		}
	}
	_ = raw.Close()
	// A probe that only opens the port is not logged, and neither is a party that has yet to catch up.
	if err != nil && !errors.Is(err, io.EOF) && !errors.Is(err, syscall.ECONNRESET) && (protocol == "" || protocol == link.Protocol) {
		p.Warn("refused a connection", "from", raw.RemoteAddr(), "error", err)
	}
}
