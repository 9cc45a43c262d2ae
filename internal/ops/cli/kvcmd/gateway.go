package kvcmd

import (
	"log/slog"
	"time"

	"github.com/duobft/duobft/internal/ops/cli"
	"github.com/duobft/duobft/internal/ops/cli/clustercmd"
	"github.com/duobft/duobft/internal/ops/kvapp"
	"github.com/duobft/duobft/internal/ops/kvgateway"
	"github.com/duobft/duobft/internal/ops/serve"
	"github.com/duobft/duobft/internal/ops/usage"
	"github.com/duobft/duobft/kv"
	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

// gatewayFlags are the flags of a command that serves etcd's API.
type gatewayFlags struct {
	kvgateway.Options
	conn clustercmd.Connection
}

// addGatewayFlags declares the flags that all such commands have.
func addGatewayFlags(flags *pflag.FlagSet, listenFlag string) *gatewayFlags {
	g := &gatewayFlags{kvgateway.Options{ListenFlag: listenFlag}, clustercmd.Connection{Timeout: time.Second}} // the gateway sets its own timeouts
	flags.StringVar(&g.conn.Commit, "commit", "", "the level that etcd's API waits for: bft or hybrid (default: the cluster's strongest)")
	flags.StringVar(&g.Cert, "cert", "", "a PEM `FILE` with the TLS certificate for etcd's API")
	flags.StringVar(&g.Key, "key", "", "a PEM `FILE` with the key of that certificate")
	flags.StringVar(&g.ClientCA, "client-ca", "", "a PEM `FILE` with the authorities that sign clients' certificates")
	return g
}

// listen checks the flags and the client's directory, and takes the ports. The caller must close the server.
func (g *gatewayFlags) listen(log *slog.Logger) (*kvgateway.Server, error) {
	conn := &g.conn
	if conn.Commit != "" && conn.Commit != clustercmd.CommitBFT && conn.Commit != clustercmd.CommitHybrid {
		return nil, usage.Errorf("--commit is %q: use bft or hybrid", conn.Commit)
	}
	g.Log = log
	server, err := kvgateway.New(g.Options)
	if err != nil {
		return nil, err
	}
	if err := conn.Check(); err != nil {
		return nil, err
	}
	server.ClusterID, server.Level = conn.Identity.Config.ID, conn.Level()
	return server, server.Listen()
}

// Gateway returns the command that serves etcd's API.
func Gateway() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "gateway",
		Short: "Serve etcd's v3 API to local programs",
		Long: `Serves etcd's v3 gRPC API. The gateway is itself a client of the cluster, and believes
only what f+1 replicas say. The application trusts the gateway, so run the two side
by side. Leases expire only while some gateway runs.

With --data it is an observer: it keeps a verified copy of the state in that directory,
and reads from it. The administrators must have allowed the client to observe.

Whoever reaches the gateway acts with the client's key. So on any address other than
loopback it needs --cert, --key and --client-ca, and serves only clients that have
certificates.`,
		Example: `  duobft gateway --dir cluster/client &
  etcdctl put greeting hello`,
		Args: cli.Operands(0, 0),
	}
	flags := cmd.Flags()
	g := addGatewayFlags(flags, "--listen")
	flags.StringVar(&g.conn.Dir, "dir", "", "the client's directory (default $DUOBFT_DIR)")
	flags.StringVar(&g.Listen, "listen", "127.0.0.1:2379", "the `HOST:PORT` to serve on")
	flags.StringVar(&g.Metrics, "metrics", "", "the `HOST:PORT` for /metrics, /healthz and /readyz (default: none)")
	flags.BoolVar(&g.Pprof, "pprof", false, "also serve Go's profiles at the metrics address, under /debug/pprof/")
	data := flags.String("data", "", "keep a verified copy of the state in `DIR`, and read from it (default: keep nothing)")
	logs := clustercmd.AddLogFlags(cmd, slog.LevelInfo)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		if *data == "" && flags.Changed("data") {
			return usage.Errorf("--data is empty: name a directory, or leave the flag out")
		}
		server, err := g.listen(logs.Logger())
		if err != nil {
			return err
		}
		defer server.Close()
		ctx, stop := clustercmd.UntilSignal(cmd.Context())
		defer stop()
		if *data != "" {
			return serve.Observe(ctx, *data, serve.Options{
				App: kv.App, Application: kvapp.Application, Log: g.Log, Service: &serve.Service{ClientDir: g.conn.Dir, Run: server.RunOn},
			})
		}
		if err := g.conn.Open(); err != nil {
			return err
		}
		defer func() { _ = g.conn.Client.Close() }()
		if name := otherApplication(&g.conn); name != "" {
			g.Log.Warn("the cluster runs another application than the key-value store; if a command is refused, the error is that application's", "application", name)
		}
		return server.Run(ctx, g.conn.Client)
	}
	return cmd
}

// etcdService lets "serve" offer etcd's API. It is a [clustercmd.ServiceFlags].
func etcdService(cmd *cobra.Command) func(*slog.Logger) (*serve.Service, func(), error) {
	cmd.Long += `

With --etcd it also serves etcd's v3 gRPC API, and reads from this replica's own state.
Whoever reaches that address acts with the key in --client. So on any address other
than loopback it needs --cert, --key and --client-ca, as "gateway" does.`
	cmd.Example += "\n  duobft serve --dir cluster/replica-0 --etcd 127.0.0.1:2379 --client cluster/client"
	flags := cmd.Flags()
	g := addGatewayFlags(flags, "--etcd")
	flags.StringVar(&g.Listen, "etcd", "", "also serve etcd's API at `HOST:PORT`")
	flags.StringVar(&g.conn.Dir, "client", "", "the client's directory `DIR`, with whose key etcd's API writes")
	return func(log *slog.Logger) (*serve.Service, func(), error) {
		if !flags.Changed("etcd") {
			for _, name := range []string{"client", "commit", "cert", "key", "client-ca"} {
				if flags.Changed(name) {
					return nil, nil, usage.Errorf("--%s is for etcd's API: add --etcd HOST:PORT, or leave it out", name)
				}
			}
			return nil, func() {}, nil
		}
		if g.conn.Dir == "" {
			return nil, nil, usage.Errorf("--etcd needs a key to write with: add --client and a client's directory, such as cluster/client")
		}
		server, err := g.listen(log)
		if err != nil {
			return nil, nil, err
		}
		return &serve.Service{ClientDir: g.conn.Dir, Run: server.RunOn}, server.Close, nil
	}
}
