package remote

import (
	"bytes"
	"context"
	"errors"
	"io"
	"log/slog"
	"net"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/duobft/duobft/internal/protocol/crypt"
	"github.com/duobft/duobft/internal/protocol/usig"
)

const testTimeout = 90 * time.Second

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func await[T any](t *testing.T, what string, c <-chan T) (value T) {
	t.Helper()
	select {
	case value = <-c:
	case <-time.After(testTimeout):
		t.Fatalf("still waiting for %s", what)
	}
	return value
}

func vote(height uint64, digest byte) []usig.Request {
	return []usig.Request{{Position: usig.Position{Height: height}, Digest: crypt.Digest{digest}}}
}

// start serves on loopback. The channel gives Serve's result.
func start(t *testing.T, save func(crypt.Digest, []byte) error) (Options, <-chan error) {
	listener, err := Listen("127.0.0.1:0", 0)
	must(t, err)
	o := Options{Address: listener.Addr().String(), Cluster: crypt.Digest{1}, ReplicaID: 3, LinkKey: crypt.Seed{2}}
	d := Daemon{Key: crypt.Seed{3}, LinkKey: crypt.NewSigner(o.LinkKey).Public(), ReplicaID: 3, Cluster: o.Cluster, Save: save}
	result := make(chan error, 1)
	go func() {
		result <- d.Serve(t.Context(), listener)
		close(result)
	}()
	t.Cleanup(func() { must(t, await(t, "the daemon to stop", result)) })
	return o, result
}

func dial(t *testing.T, o Options) *Conn {
	t.Helper()
	c, err := Dial(t.Context(), o)
	must(t, err)
	t.Cleanup(func() { _ = c.Close() })
	return c
}

func attest(t *testing.T, c *Conn, batch []usig.Request) []usig.Statement {
	t.Helper()
	answers, err := c.Attest(t.Context(), batch)
	must(t, err)
	return answers
}

func TestAnswersAreTheCountersAndRepeatsSaveNothing(t *testing.T) {
	var saves atomic.Int32
	o, _ := start(t, func(crypt.Digest, []byte) error { saves.Add(1); return nil })
	local, err := usig.NewCounter(o.Cluster, crypt.NewSigner(crypt.Seed{3}), nil, func([]byte) error { return nil })
	must(t, err)
	batch := append(vote(1, 1), usig.Request{Seal: true, Position: usig.Position{Config: 1, View: 2}})
	want, err := local.Attest(batch)
	must(t, err)
	c := dial(t, o)
	for _, n := range []int{2, 2, 1, 0, 2} {
		if got := attest(t, c, batch[:n]); !slices.Equal(got, want[:n]) {
			t.Fatalf("got %v, want %v", got, want[:n])
		}
		if _, err := c.Attest(t.Context(), vote(1, 2)); !errors.Is(err, usig.ErrRefused) {
			t.Fatalf("a second digest: %v", err)
		}
	}
	if saves.Load() != 1 {
		t.Errorf("%d saves, want 1", saves.Load())
	}
}

func TestOnlyTheReplicasDialSupersedes(t *testing.T) {
	o, _ := start(t, nil)
	old := dial(t, o)
	for complaint, alter := range map[string]func(*Options){
		"another link key":         func(o *Options) { o.LinkKey[0]++ },
		"replica 3, not replica 4": func(o *Options) { o.ReplicaID++ },
		"not cluster 02":           func(o *Options) { o.Cluster[0]++ },
		"names no cluster":         func(o *Options) { o.Cluster = crypt.Digest{} },
	} {
		wrong := o
		alter(&wrong)
		if _, err := Dial(t.Context(), wrong); !errors.Is(err, ErrRejected) || !strings.Contains(err.Error(), complaint) {
			t.Errorf("want %q, got %v", complaint, err)
		}
	}
	unassembled := o
	unassembled.Cluster = crypt.Digest{}
	if _, err := Describe(t.Context(), unassembled); err != nil {
		t.Errorf("Describe before there is a cluster: %v", err)
	}
	hello, err := Describe(t.Context(), o)
	if err != nil || hello.Key != crypt.NewSigner(crypt.Seed{3}).Public() || hello.Quote != nil {
		t.Errorf("Describe: %v, %v", hello, err)
	}
	attest(t, old, vote(1, 1))
	attest(t, dial(t, o), vote(2, 1))
	await(t, "the idle old link to end", old.Done())
}

// exchange feeds input to a server as its connection number 1.
func exchange(s *server, input []byte) (*bytes.Buffer, error) {
	output := new(bytes.Buffer)
	return output, s.serveBatches(struct {
		io.Reader
		io.Writer
	}{bytes.NewReader(input), output}, 1)
}

// A batch may already be in the daemon's buffers when its connection is closed.
func TestBufferedBatchOfAnOldConnectionNeverRuns(t *testing.T) {
	s := &server{}
	s.Save = func(crypt.Digest, []byte) error { t.Error("the batch ran"); return nil }
	must(t, s.startCounter())
	old, newer := net.Pipe()
	if !s.takeOver(old, 1) || !s.takeOver(newer, 3) || s.takeOver(old, 2) {
		t.Fatal("connections must take over in order of arrival, and only so")
	}
	if _, err := exchange(s, encodeBatch(vote(1, 1))); !errors.Is(err, errSuperseded) {
		t.Errorf("got %v", err)
	}
}

func TestNoAnswerBeforeSaveAndNoneAfterItFails(t *testing.T) {
	broken := errors.New("broken disk")
	o, result := start(t, func(crypt.Digest, []byte) error { return broken })
	if _, err := dial(t, o).Attest(t.Context(), vote(1, 1)); err == nil || errors.Is(err, usig.ErrRefused) {
		t.Errorf("Attest: %v", err)
	}
	if err := await(t, "the daemon to stop", result); !errors.Is(err, broken) {
		t.Errorf("Serve: %v", err)
	}
}

func TestReplicaDiesInABatch(t *testing.T) {
	ctx, die := context.WithCancel(t.Context())
	defer die()
	dead := make(chan struct{})
	o, _ := start(t, func(crypt.Digest, []byte) error { die(); <-dead; return nil })
	batch := append(vote(1, 1), vote(2, 1)...)
	_, err := dial(t, o).Attest(ctx, batch)
	close(dead)
	if !errors.Is(err, context.Canceled) {
		t.Fatalf("Attest: %v", err)
	}
	halfway, frame := dial(t, o), encodeBatch(append(vote(3, 1), vote(4, 1)...))
	_, err = halfway.link.Write(frame[:len(frame)-requestSize])
	must(t, errors.Join(err, halfway.link.CloseWrite()))
	await(t, "the daemon to hang up", halfway.Done())
	c := dial(t, o)
	attest(t, c, batch)
	attest(t, c, vote(3, 2))
}

func TestIdleStrangersDoNotKeepTheReplicaOut(t *testing.T) {
	o, _ := start(t, nil)
	before := dial(t, o)
	for range 2 * maxPending {
		stranger, err := net.Dial("tcp", o.Address)
		must(t, err)
		t.Cleanup(func() { _ = stranger.Close() })
	}
	_, err := Describe(t.Context(), o) // accepted after them all
	must(t, err)
	attest(t, before, vote(1, 1))
	attest(t, dial(t, o), vote(2, 1))
}

type fakeConn struct {
	net.Conn
	host   byte
	closed bool
}

func (c *fakeConn) RemoteAddr() net.Addr { return &net.TCPAddr{IP: net.IPv4(127, 0, 0, c.host)} }
func (c *fakeConn) Close() error         { c.closed = true; return nil }

func TestFloodPushesOutOnlyItself(t *testing.T) {
	var l connLimiter
	replica, first := &fakeConn{host: 1}, &fakeConn{host: 2}
	l.add(replica)
	l.add(first)
	for range 3 * maxPending {
		l.add(&fakeConn{host: 2})
	}
	if replica.closed || !first.closed || len(l.conns) != maxPending {
		t.Errorf("replica closed %v, first stranger closed %v, %d pending", replica.closed, first.closed, len(l.conns))
	}
}

var malformed = [][]byte{
	{version + 1, byte(kindBatch), 0, 0, 0, 0},
	{version, byte(kindBatch), 255, 255, 255, 255},
	frameOf(kindDial, nil),
	frameOf(kindNonces, nil),
	frameOf(kindNonces, make([]byte, chainsSize+nonceSize-1)),
	encodeNonces(make([]crypt.Digest, 1), 0),
	encodeNonces(make([]crypt.Digest, 1), maxChains+1),
	encodeNonces(make([]crypt.Digest, usig.MaxNonces+1), 1),
	frameOf(kindBatch, make([]byte, requestSize-1)),
	frameOf(kindBatch, bytes.Repeat([]byte{2}, requestSize)),
}

func TestMalformedFramesEndOnlyTheirConnection(t *testing.T) {
	o, _ := start(t, nil)
	for _, frame := range malformed {
		c := dial(t, o)
		_, err := c.link.Write(frame)
		must(t, err)
		await(t, "the daemon to hang up", c.Done())
	}
	if _, err := connect(t.Context(), o, kindBatch); !errors.Is(err, ErrRejected) {
		t.Errorf("a first frame of the wrong kind: %v", err)
	}
	attest(t, dial(t, o), vote(1, 1))
}

// Whatever the replica sends, the answers fit their batches and never conflict.
func FuzzFrames(f *testing.F) {
	seal := []usig.Request{{Seal: true, Position: usig.Position{View: 1}}}
	f.Add(slices.Concat(encodeBatch(vote(1, 1)), encodeBatch(vote(1, 2)), encodeBatch(seal), encodeNonces(nonces(2), 1), encodeBatch(vote(2, 1))))
	for _, frame := range malformed {
		f.Add(frame)
	}
	f.Fuzz(func(t *testing.T, input []byte) {
		_, _ = decodeAnswers(input, make([]usig.Request, len(input)/statementSize))
		s := &server{serial: 1}
		s.Log = slog.New(slog.DiscardHandler)
		must(t, s.startCounter())
		output, _ := exchange(s, input)
		_, _, err := readFrame(output, 0) // the welcome
		must(t, err)
		var signed []usig.Statement
		for sent := bytes.NewReader(input); output.Len() > 0; {
			_, request, err := readFrame(sent, len(input))
			must(t, err)
			k, body, err := readFrame(output, output.Len())
			must(t, err)
			if k == kindStatuses {
				asked, chains, _ := decodeNonces(request)
				if _, ok := decodeStatuses(body, asked, chains); !ok {
					t.Fatalf("%x does not answer %x", body, request)
				}
				continue
			}
			batch, err := decodeBatch(request)
			must(t, err)
			if k != kindRefused {
				answers, err := decodeAnswers(body, batch)
				must(t, err)
				signed = append(signed, answers...)
			}
		}
		for i, a := range signed {
			if slices.ContainsFunc(signed[:i], func(b usig.Statement) bool { return usig.Conflict(a, b) }) {
				t.Fatalf("%v conflicts with an earlier answer", a)
			}
		}
	})
}
