package remote

import (
	"context"
	"crypto/tls"
	"errors"
	"log/slog"
	"reflect"
	"sync/atomic"
	"testing"

	"github.com/duobft/duobft/internal/protocol/crypt"
	"github.com/duobft/duobft/internal/protocol/usig"
)

func nonces(n int) (list []crypt.Digest) {
	for i := range n {
		list = append(list, crypt.Digest{byte(i), 1})
	}
	return list
}

func TestStatusesAreTheCountersAndSaveNothing(t *testing.T) {
	var saves atomic.Int32
	o, _ := start(t, func(crypt.Digest, []byte) error { saves.Add(1); return nil })
	local, err := usig.NewCounter(o.Cluster, crypt.NewSigner(crypt.Seed{3}), nil, func([]byte) error { return nil })
	must(t, err)
	var batch []usig.Request
	for lane := range usig.Lane(4) {
		batch = append(batch, usig.Request{Lane: lane, Position: usig.Position{Config: 1, View: 2, Height: 3 + uint64(lane)}})
	}
	want, err := local.Attest(batch)
	must(t, err)
	c := dial(t, o)
	attest(t, c, batch)
	for n, chains := range map[int]int{1: 1, 3: 2, usig.MaxNonces: maxChains} {
		statuses, err := c.Statuses(t.Context(), nonces(n), chains)
		must(t, err)
		for i, nonce := range nonces(n) {
			if want, err := local.Status(nonce, chains); err != nil || !reflect.DeepEqual(statuses[i], want) {
				t.Fatalf("got %v, want %v, %v", statuses[i], want, err)
			}
		}
	}
	if _, err := c.Statuses(t.Context(), nonces(usig.MaxNonces+1), 1); err == nil {
		t.Error("too many nonces passed")
	}
	if again := attest(t, c, batch); !reflect.DeepEqual(again, want) || saves.Load() != 1 {
		t.Errorf("after %d saves, the last batch gets %v", saves.Load(), again)
	}
}

func TestALateStatusIsDroppedAndTheLinkStays(t *testing.T) {
	saving, resume := make(chan struct{}, 2), make(chan struct{})
	o, _ := start(t, func(crypt.Digest, []byte) error { saving <- struct{}{}; <-resume; return nil })
	c, attested := dial(t, o), make(chan error, 1)
	go func() {
		_, err := c.Attest(t.Context(), vote(1, 1))
		attested <- err
	}()
	await(t, "the daemon to save", saving)
	expired, cancel := context.WithCancel(t.Context())
	cancel()
	_, late := c.Statuses(expired, nonces(2), 1)
	_, next := c.Statuses(t.Context(), nonces(1), 1)
	close(resume)
	if !errors.Is(late, context.Canceled) || !errors.Is(next, errBusy) {
		t.Errorf("the late batch: %v; the next: %v", late, next)
	}
	must(t, await(t, "the attestation", attested))
	attest(t, c, vote(2, 1))
	c.nonces.turn.Lock() // waits for the late answer
	stray := len(c.nonces.replies)
	c.nonces.turn.Unlock()
	if statuses, err := c.Statuses(t.Context(), nonces(1), 1); err != nil || len(statuses) != 1 || stray > 0 {
		t.Errorf("afterwards: %v, %v, with %d stray answers", statuses, err, stray)
	}
}

func TestADaemonOfTheFirstProtocolIsSentNoNonces(t *testing.T) {
	listener, err := Listen("127.0.0.1:0", 0)
	must(t, err)
	defer func() { _ = listener.Close() }()
	o := Options{Address: listener.Addr().String(), Cluster: crypt.Digest{1}, LinkKey: crypt.Seed{2}}
	s := &server{Daemon: Daemon{LinkKey: crypt.NewSigner(o.LinkKey).Public(), Cluster: o.Cluster, Log: slog.New(slog.DiscardHandler)}}
	s.tls, err = newTLS(s.Key)
	must(t, errors.Join(err, s.startCounter()))
	s.tls.NextProtos = []string{"duobft-usig"}
	go func() {
		if conn, err := listener.Accept(); err == nil {
			s.handle(conn, 1)
			_ = conn.Close()
		}
	}()
	c := dial(t, o)
	if _, err := c.Statuses(t.Context(), nonces(1), 1); !errors.Is(err, ErrNoStatus) {
		t.Errorf("got %v", err)
	}
	attest(t, c, vote(1, 1))
}

func TestAReplicaOfTheFirstProtocolIsServed(t *testing.T) {
	o, _ := start(t, nil)
	config, err := newTLS(o.LinkKey)
	must(t, err)
	config.NextProtos = []string{"duobft-usig"}
	link, err := tls.Dial("tcp", o.Address, config)
	must(t, err)
	defer func() { _ = link.Close() }()
	_, err = link.Write(append(encodeIdentity(kindDial, o.Cluster, o.ReplicaID), encodeBatch(vote(1, 1))...))
	must(t, err)
	for _, want := range []kind{kindAccepted, kindAnswers} {
		if k, _, err := readFrame(link, statementSize); err != nil || k != want {
			t.Fatalf("got a frame of kind %d, want %d: %v", k, want, err)
		}
	}
}
