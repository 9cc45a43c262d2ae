package transport

import (
	"context"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"slices"
	"strings"
	"testing"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"

	"github.com/duobft/duobft/internal/host/transport/link"
	"github.com/duobft/duobft/internal/host/transport/testnet"
	"github.com/duobft/duobft/internal/protocol/crypt"
	"github.com/duobft/duobft/internal/protocol/wire"
	"github.com/duobft/duobft/internal/protocol/wire/pb/rpc"
)

// awaitEnd reads a stream's heartbeats until it fails. Our side sends them too,
// so that it is not ended for silence.
func awaitEnd(t *testing.T, s link.Stream) {
	t.Helper()
	for range 10 {
		if _, err := s.Recv(); err != nil {
			return
		}
		_ = s.Send(&rpc.Frame{})
	}
	t.Fatal("the stream is still open")
}

func TestHandshakeNeedsTLS13AndThePrivateKey(t *testing.T) {
	r := newRig(t, 2)
	r.serve(0)
	own, err := link.NewCertificate(testnet.ReplicaSeed(1))
	testnet.Must(t, err)
	stranger, err := link.NewCertificate(crypt.Seed{9})
	testnet.Must(t, err)
	for name, spoil := range map[string]func(*tls.Config){
		"":                   func(*tls.Config) {},
		"no certificate":     func(c *tls.Config) { c.Certificates = nil },
		"copied certificate": func(c *tls.Config) { c.Certificates[0].PrivateKey = stranger.PrivateKey },
		"TLS 1.2":            func(c *tls.Config) { c.MinVersion, c.MaxVersion = tls.VersionTLS12, tls.VersionTLS12 },
	} {
		config := link.PinnedTLS(own, func(crypt.PublicKey) error { return nil })
		spoil(config)
		c, err := tls.Dial("tcp", r.Config.Replicas[0].Address, config)
		if err == nil {
			_, err = c.Read(make([]byte, 1))
			_ = c.Close()
		}
		if (err == nil) != (name == "") {
			t.Errorf("%q: got %v", name, err)
		}
	}
}

func TestKeysReachOnlyTheirOwnService(t *testing.T) {
	r := newRig(t, 2)
	r.serve(0)
	if _, err := r.Open(testnet.ClientSeed(0), testnet.AsPeer(r.Config)); status.Code(err) != codes.Unimplemented {
		t.Errorf("a client as a peer: %v", err)
	}
	if _, err := r.Open(testnet.ReplicaSeed(1), testnet.AsClient(r.Config)); status.Code(err) != codes.Unimplemented {
		t.Errorf("a peer as a client: %v", err)
	}
}

func TestAnotherVersionIsRefused(t *testing.T) {
	r := newRig(t, 2)
	r.serve(0)
	_, err := r.Open(testnet.ReplicaSeed(1), func(ctx context.Context, channel *grpc.ClientConn) (link.Stream, error) {
		return rpc.NewPeerServiceClient(channel).Link(metadata.AppendToOutgoingContext(ctx, "duobft-version", "99", "duobft-cluster", r.Config.ID.String()))
	})
	if err == nil || !strings.Contains(err.Error(), "not 99") {
		t.Fatalf("got %v", err)
	}
}

func TestBadFramesEndTheStream(t *testing.T) {
	r := newRig(t, 2)
	h := r.serve(0)
	for _, messages := range [][][]byte{
		{[]byte("junk")},
		slices.Repeat([][]byte{testnet.Chunk(1, 0).Bytes}, link.FrameMessages+1),
		slices.Repeat([][]byte{testnet.Chunk(1, 1<<20).Bytes}, 9),
	} {
		s, err := r.Open(testnet.ReplicaSeed(1), testnet.AsPeer(r.Config))
		testnet.Must(t, err)
		_ = s.Send(&rpc.Frame{Messages: messages})
		awaitEnd(t, s)
	}
	request, err := wire.SignRequest(r.Config.ID, crypt.NewSigner(testnet.ClientSeed(0)), wire.RequestFields{
		Commands: []wire.Command{{Body: make([]byte, 1<<20)}},
	})
	testnet.Must(t, err)
	for _, messages := range [][][]byte{{[]byte("junk")}, slices.Repeat([][]byte{wire.EncodeToReplica(request)}, 3)} {
		s, err := r.Open(testnet.ClientSeed(0), testnet.AsClient(r.Config))
		testnet.Must(t, err)
		_ = s.Send(&rpc.Frame{Messages: messages})
		awaitEnd(t, s)
	}

	s, err := r.Open(testnet.ReplicaSeed(1), testnet.AsPeer(r.Config))
	testnet.Must(t, err)
	testnet.Must(t, s.Send(&rpc.Frame{Messages: [][]byte{testnet.Chunk(2, 0).Bytes}}))
	h.ExpectChunk(t, 1, 2, 0)
}

func TestNewestStreamWins(t *testing.T) {
	r := newRig(t, 2)
	h := r.serve(0)
	for key, open := range map[crypt.Seed]func(context.Context, *grpc.ClientConn) (link.Stream, error){
		testnet.ReplicaSeed(1): testnet.AsPeer(r.Config), testnet.ClientSeed(0): testnet.AsClient(r.Config),
	} {
		old, err := r.Open(key, open)
		testnet.Must(t, err)
		_, err = r.Open(key, open)
		testnet.Must(t, err)
		awaitEnd(t, old)
	}
	if events := h.Events(); len(events) < 3 || !slices.Equal(events[:3], []string{"attach", "detach", "attach"}) {
		t.Fatalf("the route saw %v", events)
	}
}

func TestMuteConnectionsMakeWay(t *testing.T) {
	r := newRig(t, 1)
	r.Limits.Handshakes, r.Limits.Handshake = 3, time.Hour
	r.serve(0)
	var mute []net.Conn
	for range r.Limits.Handshakes {
		c, err := net.Dial("tcp", r.Config.Replicas[0].Address)
		testnet.Must(t, err)
		t.Cleanup(func() { _ = c.Close() })
		mute = append(mute, c)
	}
	testnet.Must(t, testnet.Next(t, r.client(r.Config, testnet.ClientSeed(0), 0).Changes))
	testnet.Must(t, mute[0].SetReadDeadline(time.Now().Add(testnet.Timeout)))
	if _, err := mute[0].Read(make([]byte, 1)); !errors.Is(err, io.EOF) {
		t.Fatalf("the oldest connection: %v", err)
	}
}
