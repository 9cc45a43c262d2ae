package exchange

import (
	"bytes"
	"crypto/tls"
	"encoding/binary"
	"errors"
	"io"
	"net"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/duobft/duobft/internal/host/transport/link"
	"github.com/duobft/duobft/internal/host/transport/testnet"
	"github.com/duobft/duobft/internal/protocol/crypt"
	"github.com/duobft/duobft/internal/protocol/membership"
)

func TestExchangePullsAndPushes(t *testing.T) {
	long := testnet.NewHistory(t, exchangeUpdates+2)
	b := newBystander(t, testnet.NewHistory(t, 0), testnet.RefuseDial, DefaultLimits)
	for _, want := range []uint64{exchangeUpdates, exchangeUpdates + 2, exchangeUpdates + 2} {
		reply, err := Call(t.Context(), nil, b.address, long)
		if err != nil || reply.Epoch.Config != want || len(reply.Keys) != 2 || len(reply.Updates) > 0 || reply.Refusal != "" {
			t.Fatalf("got %+v, %v; want configuration %d", reply, err, want)
		}
	}
	reply, err := Call(t.Context(), nil, b.address, testnet.NewHistory(t, 1))
	if err != nil || len(reply.Updates) != exchangeUpdates || !bytes.Equal(reply.Updates[0], long.After(membership.Epoch{Config: 1})) {
		t.Fatalf("got %d updates, %v", len(reply.Updates), err)
	}
	joiner := newBystander(t, testnet.NewHistory(t, 0), b.dial, DefaultLimits)
	testnet.Eventually(t, "a joiner has pulled them all", func() bool { return joiner.epoch() == b.epoch() })
}

func TestExchangeNeedsTheClusterID(t *testing.T) {
	b := newBystander(t, testnet.NewHistory(t, 1), testnet.RefuseDial, DefaultLimits)
	other := *testnet.NewHistory(t, 0).Current()
	other.ID[0]++
	if _, err := Call(t.Context(), nil, b.address, membership.NewHistory(&other)); !errors.Is(err, link.ErrWrongCluster) || b.replies.Load() > 0 {
		t.Fatalf("got %v", err)
	}
}

// open begins an exchange by hand, as the first release would, and reads the first reply.
func (b *bystander) open(t *testing.T) net.Conn {
	c, err := tls.Dial("tcp", b.address, exchangeTLS(link.FirstExchangeProtocol))
	testnet.Must(t, err)
	t.Cleanup(func() { _ = c.Close() })
	testnet.Must(t, c.SetDeadline(time.Now().Add(testnet.Timeout)))
	testnet.Must(t, binary.Write(c, binary.BigEndian, request{Cluster: crypt.Digest{7}}))
	_, err = readReply(c)
	testnet.Must(t, err)
	return c
}

func expectHangUp(t *testing.T, c net.Conn) {
	t.Helper()
	if _, err := c.Read(make([]byte, 1)); !errors.Is(err, io.EOF) {
		t.Fatalf("got %v, and no hang-up", err)
	}
}

func TestBadUpdateEndsTheExchangeUnoffered(t *testing.T) {
	b := newBystander(t, testnet.NewHistory(t, 0), testnet.RefuseDial, DefaultLimits)
	forged := slices.Clone(testnet.NewHistory(t, 1).After(membership.Epoch{}))
	forged[len(forged)-9]++
	for want, update := range map[string][]byte{"have not signed": forged, "format": []byte("junk")} {
		c := b.open(t)
		testnet.Must(t, writeUpdate(c, update))
		if reply, err := readReply(c); err != nil || !strings.Contains(reply.Refusal, want) {
			t.Fatalf("got %+v, %v", reply, err)
		}
		expectHangUp(t, c)
	}
	c := b.open(t)
	testnet.Must(t, binary.Write(c, binary.BigEndian, uint32(membership.MaxSize+1)))
	if expectHangUp(t, c); b.offers.Load() > 0 {
		t.Fatal("the replica was troubled with a bad update")
	}
}

func TestSlowExchangeIsEnded(t *testing.T) {
	limits := DefaultLimits
	limits.Timeout = 10 * time.Millisecond
	b := newBystander(t, testnet.NewHistory(t, 0), testnet.RefuseDial, limits)
	c, err := tls.Dial("tcp", b.address, exchangeTLS(link.ExchangeProtocols...))
	testnet.Must(t, err)
	defer func() { _ = c.Close() }()
	testnet.Must(t, c.SetDeadline(time.Now().Add(testnet.Timeout)))
	expectHangUp(t, c)
}

func TestIdleCallersCannotHoldTheServer(t *testing.T) {
	limits := DefaultLimits
	limits.Callers, limits.Senders, limits.Timeout = 4, 2, time.Hour
	b := newBystander(t, testnet.NewHistory(t, 0), testnet.RefuseDial, limits)
	for range 12 {
		_ = binary.Write(b.open(t), binary.BigEndian, uint32(membership.MaxSize)) // and never the bytes
	}
	for _, c := range []*connLimiter{b.server.callers, b.server.senders} {
		c.mu.Lock()
		if len(c.conns) > c.limit {
			t.Errorf("%d connections have %d places", len(c.conns), c.limit)
		}
		c.mu.Unlock()
	}
	testnet.Eventually(t, "an update gets through", func() bool {
		reply, _ := Call(t.Context(), nil, b.address, testnet.NewHistory(t, 1))
		return reply.Epoch.Config == 1
	})
}

func TestFloodEvictsItsOwn(t *testing.T) {
	c, evicted := &connLimiter{limit: 3}, 0
	c.add(&net.TCPAddr{IP: net.ParseIP("192.0.2.1")}, func() { t.Error("the bystander was evicted") })
	for host := range 100 {
		ip := net.ParseIP("2001:db8::")
		ip[15] = byte(host)
		c.add(&net.TCPAddr{IP: ip}, func() { evicted++ })
	}
	if evicted != 98 {
		t.Fatalf("%d were evicted", evicted)
	}
}

func TestPacerPauses(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p, began := make(pacer, 1), time.Now()
		for range 4 {
			testnet.Must(t, p.pass(t.Context(), func() time.Duration { return time.Second }))
		}
		if took := time.Since(began); took != 3*time.Second {
			t.Fatalf("took %v", took)
		}
	})
}

type script struct {
	io.Reader
	io.Writer
}

// FuzzExchange gives the same bytes to each end.
func FuzzExchange(f *testing.F) {
	history := testnet.NewHistory(f, 2)
	var call, answer bytes.Buffer
	updates, _ := updatesAfter(history, membership.Epoch{})
	if err := errors.Join(
		binary.Write(&call, binary.BigEndian, request{Cluster: crypt.Digest{7}}), writeUpdate(&call, updates[1]),
		writeReply(&answer, Reply{Keys: []crypt.PublicKey{{1}}, Updates: updates, Refusal: "no\x1b[2J"}), writeProgram(&answer, bank),
	); err != nil {
		f.Fatal(err)
	}
	f.Add(call.Bytes())
	f.Add(answer.Bytes())
	b := newBystander(f, testnet.NewHistory(f, 1), testnet.RefuseDial, DefaultLimits)
	f.Fuzz(func(t *testing.T, data []byte) {
		raw, _ := net.Pipe()
		_ = b.server.Serve(script{bytes.NewReader(data), io.Discard}, raw, link.ExchangeProtocol)
		if b.epoch() > 2 {
			t.Fatal("an update that nobody signed was followed")
		}
		reply, _ := converse(script{bytes.NewReader(data), io.Discard}, link.ExchangeProtocol, history)
		if len(reply.Keys) > maxKeys || len(reply.Updates) > exchangeUpdates || len(reply.Refusal) > maxRefusal || strings.ContainsAny(reply.Refusal, "\x1b\n") {
			t.Fatalf("got %+v", reply)
		}
	})
}
