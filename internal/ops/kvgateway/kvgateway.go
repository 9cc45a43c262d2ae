// Package kvgateway runs the etcd gateway in a process, alone or on the process's node. It sets up the
// addresses, TLS and metrics, and leaves etcd's API to package gateway. [New] checks the [Options],
// [Server.Listen] takes the ports, and [Server.Run] or [Server.RunOn] serves.
package kvgateway

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"log/slog"
	"net"
	"os"

	"github.com/duobft/duobft/client"
	"github.com/duobft/duobft/internal/etcd/gateway"
	"github.com/duobft/duobft/internal/host/metrics"
	"github.com/duobft/duobft/internal/ops/serve"
	"github.com/duobft/duobft/internal/ops/usage"
	"github.com/duobft/duobft/internal/protocol/crypt"
	"github.com/prometheus/client_golang/prometheus"
)

// Options say where a gateway listens, and whom it serves.
type Options struct {
	// Listen is the HOST:PORT for etcd's API. Metrics is the one for metrics and probes, or empty for none.
	Listen, Metrics string
	// Pprof also serves Go's profiles at the metrics address.
	Pprof bool
	// ListenFlag is the flag that gave Listen, for errors.
	ListenFlag string
	// Cert, Key and ClientCA name the PEM files for mutual TLS. They may all be empty only on a loopback address.
	Cert, Key, ClientCA string
	Log                 *slog.Logger
}

// Server is a gateway that is ready to run.
type Server struct {
	// ClusterID and Level must be set before it runs. Level is that of the calls that name none.
	ClusterID crypt.Digest
	Level     client.Level

	options Options
	tls     *tls.Config
	// The address and the listener for metrics are nil if there are to be none.
	address, metricsAddress   *net.TCPAddr
	listener, metricsListener net.Listener
}

// New checks the options and reads the TLS files. It does not listen yet.
func New(o Options) (s *Server, err error) {
	s = &Server{options: o}
	if s.tls, err = o.tlsConfig(); err != nil {
		return nil, err
	}
	if s.address, err = tcpAddress(o.ListenFlag, o.Listen); err != nil {
		return nil, err
	}
	if s.tls == nil && !s.address.IP.IsLoopback() {
		return nil, usage.Errorf("%s %s is not a loopback address, and whoever reached it could read and write every key: "+
			"add --cert, --key and --client-ca, or listen on 127.0.0.1", o.ListenFlag, o.Listen)
	}
	if o.Metrics != "" {
		if s.metricsAddress, err = tcpAddress("--metrics", o.Metrics); err != nil {
			return nil, err
		}
	} else if o.Pprof {
		return nil, usage.Errorf("--pprof needs an address to serve at: add --metrics 127.0.0.1:7600")
	}
	return s, nil
}

// Listen takes the ports, so that a busy one is found before a node starts. The caller must call Close.
func (s *Server) Listen() (err error) {
	if s.listener, err = listenFor(s.options.ListenFlag, s.address); err != nil || s.metricsAddress == nil {
		return err
	}
	if s.metricsListener, err = listenFor("--metrics", s.metricsAddress); err != nil {
		s.Close()
	}
	return err
}

// Close frees the ports.
func (s *Server) Close() {
	for _, listener := range []net.Listener{s.listener, s.metricsListener} {
		if listener != nil {
			_ = listener.Close() // a gateway that ran has closed it
		}
	}
}

// Run serves through c until ctx ends or the gateway fails.
func (s *Server) Run(ctx context.Context, c *client.Client) error {
	return s.run(ctx, gateway.Options{Client: c}, metrics.NewRegistry(), nil)
}

// RunOn is Run on a node, from which it reads. It adds the gateway's metrics to the node's.
func (s *Server) RunOn(ctx context.Context, n serve.Node) error {
	return s.run(ctx, gateway.Options{Client: n.Client(), Node: n}, n.Metrics(), n.Live)
}

func (s *Server) run(ctx context.Context, o gateway.Options, registry *prometheus.Registry, live func() error) error {
	o.ClusterID, o.Level, o.TLS, o.Log = s.ClusterID, s.Level, s.tls, s.options.Log
	g := gateway.Start(s.listener, o)
	defer g.Stop()
	registry.MustRegister(g.Collector())
	if s.metricsListener != nil {
		defer metrics.Serve(s.metricsListener, metrics.Options{Gatherer: registry, Live: live, Ready: g.Ready, Pprof: s.options.Pprof})()
	}
	o.Log.Info("serving etcd's API", "address", s.listener.Addr().String(), "commit", s.Level.String(), "tls", s.tls != nil)
	select {
	case <-ctx.Done():
		return nil
	case err := <-g.Failed():
		return err
	}
}

func tcpAddress(flag, text string) (*net.TCPAddr, error) {
	address, err := net.ResolveTCPAddr("tcp", text)
	if err != nil || text == "" {
		return nil, usage.Errorf("%s is %q: use HOST:PORT, such as 127.0.0.1:2379, with a host that resolves", flag, text)
	}
	return address, nil
}

func listenFor(flag string, address *net.TCPAddr) (net.Listener, error) {
	listener, err := net.ListenTCP("tcp", address)
	if err != nil {
		return nil, fmt.Errorf("%w; stop what uses that address, such as etcd or another gateway, or choose another with %s", err, flag)
	}
	return listener, nil
}

// tlsConfig returns nil if none of the TLS files is named.
func (o Options) tlsConfig() (config *tls.Config, err error) {
	if o.Cert == "" && o.Key == "" && o.ClientCA == "" {
		return config, nil
	}
	if o.Cert == "" || o.Key == "" || o.ClientCA == "" {
		return nil, usage.Errorf("--cert, --key and --client-ca go together: give all three")
	}
	pair, err := tls.LoadX509KeyPair(o.Cert, o.Key)
	if err != nil {
		return nil, usage.Errorf("--cert and --key must be a certificate and its key, in PEM files: %w", err)
	}
	authorities, err := os.ReadFile(o.ClientCA)
	if err != nil {
		return nil, usage.Errorf("--client-ca: %w", err)
	}
	pool := x509.NewCertPool()
	if !pool.AppendCertsFromPEM(authorities) {
		return nil, usage.Errorf("--client-ca %s holds no certificate: give the PEM file of the authority that signs clients' certificates", o.ClientCA)
	}
	return &tls.Config{
		Certificates: []tls.Certificate{pair}, ClientCAs: pool, ClientAuth: tls.RequireAndVerifyClientCert, MinVersion: tls.VersionTLS12,
	}, nil
}
