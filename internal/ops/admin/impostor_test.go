package admin

import (
	"context"
	"errors"
	"log/slog"
	"net"
	"strings"
	"testing"

	"github.com/duobft/duobft/internal/host/clusterdir"
	"github.com/duobft/duobft/internal/host/transport"
	"github.com/duobft/duobft/internal/protocol/cluster"
	"github.com/duobft/duobft/internal/protocol/crypt"
	"github.com/duobft/duobft/internal/protocol/membership"
)

type keyless struct{}

func (keyless) Keys() []crypt.PublicKey             { return nil }
func (keyless) Offer(context.Context, []byte) error { return errors.ErrUnsupported }

func TestAnUpgradeBelievesOnlyThoseWhoHoldAMembersKey(t *testing.T) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	dir := t.TempDir()
	config, err := clusterdir.Init(dir, clusterdir.Plan{Addresses: []string{listener.Addr().String()}})
	if err != nil {
		t.Fatal(err)
	}
	claimed := cluster.Rules{Engine: cluster.MaxEngine, Version: 1}
	impostor, err := transport.OpenPort(transport.PortOptions{
		Listener: listener, History: membership.NewHistory(config), Follower: keyless{}, Program: claimed, Log: slog.New(slog.DiscardHandler),
	})
	if err != nil {
		t.Fatal(err)
	}
	defer impostor.Close()
	impostor.Wait()

	party, err := LoadParty(clusterdir.ClientDir(dir))
	if err != nil {
		t.Fatal(err)
	}
	if a := ask(t.Context(), config.Replicas, party.History)[0]; a.Program != claimed {
		t.Fatalf("the impostor claims %v, %v", a.Program, a.err)
	}
	if u, err := party.Upgrade(t.Context(), ""); err == nil || !strings.Contains(err.Error(), "only 0 of the 1 members") {
		t.Fatalf("got %+v, %v", u, err)
	}
}
