package transport

import (
	"fmt"
	"log/slog"
	"strings"
	"sync"
	"testing"

	"github.com/duobft/duobft/internal/host/transport/clients"
	"github.com/duobft/duobft/internal/host/transport/testnet"
	"github.com/duobft/duobft/internal/protocol/cluster"
	"github.com/duobft/duobft/internal/protocol/crypt"
)

// rig runs whole transports, for the tests that involve more than one job.
type rig struct{ *testnet.Cluster }

func newRig(t *testing.T, n int) *rig { return &rig{testnet.NewCluster(t, n)} }

// host is a replica.
type host struct {
	*Server
	*testnet.ReplicaHandler
	logged sync.Map // the set of lines
}

func (r *rig) serve(id int) *host {
	h := &host{ReplicaHandler: testnet.NewReplicaHandler()}
	var err error
	h.Server, err = serve(ServerOptions{
		Config: r.Config, ID: id, Identity: testnet.ReplicaSeed(id), Listener: r.Listeners[id], Dial: r.Dial,
		Handler: h, Log: slog.New(slog.NewTextHandler(h, nil)),
	}, r.Limits)
	testnet.Must(r.T, err)
	r.T.Cleanup(h.Close)
	return h
}

func (h *host) Write(line []byte) (int, error) {
	_, message, _ := strings.Cut(strings.TrimSpace(string(line)), " msg=")
	h.logged.Store(message, nil)
	return len(line), nil
}

func (h *host) said(words string) bool {
	for line := range h.logged.Range {
		if strings.Contains(line.(string), words) {
			return true
		}
	}
	return false
}

func (h *host) awaitLink(t *testing.T, to int) {
	t.Helper()
	testnet.Eventually(t, "the link is up", func() bool {
		_, up := h.logged.Load(fmt.Sprintf(`"connected to peer" peer=%d`, to))
		return up
	})
}

// user is a client process.
type user struct {
	*Client
	*testnet.ClientHandler
}

func (r *rig) client(config *cluster.Config, key crypt.Seed, nonce uint64) *user {
	u := &user{ClientHandler: testnet.NewClientHandler()}
	var err error
	u.Client, err = clients.Dial(ClientOptions{Config: config, Key: key, Nonce: nonce, Dial: r.Dial, Handler: u}, r.Limits.Timeouts)
	testnet.Must(r.T, err)
	r.T.Cleanup(u.Close)
	return u
}
