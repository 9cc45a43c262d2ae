package transport

import (
	"context"
	"errors"
	"reflect"
	"strings"
	"testing"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"

	"github.com/duobft/duobft/internal/host/transport/link"
	"github.com/duobft/duobft/internal/host/transport/testnet"
	"github.com/duobft/duobft/internal/protocol/cluster"
	"github.com/duobft/duobft/internal/protocol/wire"
	"github.com/duobft/duobft/internal/protocol/wire/pb/rpc"
)

// longestRules have the longest text that rules can have.
var longestRules = cluster.Rules{Engine: cluster.MaxEngine, App: strings.Repeat("a", 32), Version: cluster.MaxAppVersion}

// introduce adds the metadata of the first release, with these entries for the version.
func (r *rig) introduce(ctx context.Context, versions ...string) context.Context {
	return metadata.AppendToOutgoingContext(ctx, append(versions, "duobft-cluster", r.Config.ID.String(), "duobft-stand", "0.0", "duobft-nonce", "0")...)
}

func (r *rig) openAsPeer(versions ...string) (link.Stream, error) {
	return r.Open(testnet.ReplicaSeed(1), func(ctx context.Context, channel *grpc.ClientConn) (link.Stream, error) {
		return rpc.NewPeerServiceClient(channel).Link(r.introduce(ctx, versions...))
	})
}

func TestLinkUsesTheNewestCommonVersion(t *testing.T) {
	r := newRig(t, 2)
	r.serve(0)
	for _, c := range []struct{ oldest, newest, want string }{
		{"1", "", "1"}, {"1", "2", "2"}, {"1", "9", "2"}, {"2", "9", "2"},
		{"3", "9", "versions 1 to 2, not 3 to 9"}, {"0", "0", "not 0 to 0"}, {"2", "1", "not 2 to 1"}, {"1", "x", "not 1 to x"}, {"", "2", "not  to 2"},
	} {
		s, err := r.openAsPeer("duobft-version", c.oldest, "duobft-newest-version", c.newest)
		if err != nil {
			if len(c.want) == 1 || !strings.Contains(err.Error(), c.want) {
				t.Errorf("%+v: got %v", c, err)
			}
		} else if header, _ := s.(link.DialedStream).Header(); strings.Join(header.Get("duobft-agreed-version"), ",") != c.want {
			t.Errorf("%+v: got %v", c, header)
		}
	}
}

func TestReleasedReplicaIsToldOfTheUpgrade(t *testing.T) {
	r := newRig(t, 2)
	r.Config.Rules = longestRules
	h := r.serve(0)
	_, err := r.openAsPeer("duobft-version", "1")
	refusal := status.Convert(err)
	if text := refusal.Message(); refusal.Code() != codes.PermissionDenied || len(text) > 300 || !strings.Contains(text, "has been upgraded") ||
		!strings.Contains(text, "runs no further commands") {
		t.Fatalf("got %v, with %d characters", err, len(text))
	}
	if !h.said("too old") {
		t.Error("the refusal was not logged")
	}
	_, err = r.Open(testnet.ReplicaSeed(1), testnet.AsPeer(r.Config))
	testnet.Must(t, err)
}

func TestReleasedClientIsServedWithoutDetails(t *testing.T) {
	r := newRig(t, 1)
	r.Config.Rules = longestRules
	r.serve(0)
	_, err := r.Open(testnet.ClientSeed(0), func(ctx context.Context, channel *grpc.ClientConn) (link.Stream, error) {
		ctx = r.introduce(ctx, "duobft-version", "1")
		frame, err := rpc.NewClientServiceClient(channel).Info(ctx, &rpc.Frame{})
		testnet.Must(t, err)
		if info, err := wire.DecodeInfo(frame.Messages[0]); err != nil || info.FinalHeight != 9 || info.Details != nil {
			t.Errorf("the first release got %+v, %v", info, err)
		}
		return rpc.NewClientServiceClient(channel).Attach(ctx)
	})
	testnet.Must(t, err)
	if info, err := r.client(r.Config, testnet.ClientSeed(1), 0).Info(t.Context(), 0); err != nil || info.Details == nil {
		t.Errorf("this build got %+v, %v", info, err)
	}
}

func TestClientTakesAReleasedReplicaOnlyUnderTheFirstRules(t *testing.T) {
	for rules, want := range map[cluster.Rules]error{cluster.FirstRules: nil, longestRules: ErrOldBuild} {
		r := newRig(t, 1)
		r.Config.Rules = rules
		r.ServeReleased(0)
		if err := testnet.Next(t, r.client(r.Config, testnet.ClientSeed(0), 0).Changes); !errors.Is(err, want) {
			t.Errorf("under %v: got %v", rules, err)
		}
	}
}

// newerMessages are those that a client may send only with wire version 2.
var newerMessages = []wire.ToReplica{
	&wire.Query{Level: wire.Final, Bodies: [][]byte{{1}}}, &wire.Subscribe{From: 1}, &wire.Mute{},
	&wire.Tunnel{Envelope: wire.Envelope{Message: &wire.Probe{}}},
}

func TestClientSendsNothingNewToAReleasedReplica(t *testing.T) {
	r := newRig(t, 1)
	released := r.ServeReleased(0)
	u := r.client(r.Config, testnet.ClientSeed(0), 0)
	testnet.Must(t, testnet.Next(t, u.Changes))
	for _, m := range newerMessages {
		u.Send(0, m)
	}
	u.Send(0, &wire.Guest{Leave: true})
	if m := testnet.Next(t, released.FromClients); !reflect.DeepEqual(m, &wire.Guest{Leave: true}) {
		t.Fatalf("the replica got %T", m)
	}
}

func TestReleasedClientCannotAskForANewAnswer(t *testing.T) {
	r := newRig(t, 1)
	r.serve(0)
	for _, m := range newerMessages {
		s, err := r.Open(testnet.ClientSeed(0), func(ctx context.Context, channel *grpc.ClientConn) (link.Stream, error) {
			return rpc.NewClientServiceClient(channel).Attach(r.introduce(ctx, "duobft-version", "1"))
		})
		testnet.Must(t, err)
		testnet.Must(t, s.Send(&rpc.Frame{Messages: [][]byte{wire.EncodeToReplica(m)}}))
		ended := make(chan struct{})
		go func() {
			defer close(ended)
			for err == nil {
				_, err = s.Recv()
			}
		}()
		testnet.Next(t, ended)
	}
}
