package node

import (
	"context"
	"log/slog"
	"sync"
	"testing"

	"github.com/duobft/duobft/internal/protocol/crypt"
	"github.com/duobft/duobft/internal/protocol/replica"
	"github.com/duobft/duobft/internal/protocol/usig"
)

// statusTaker is a member that only takes statuses.
type statusTaker struct {
	member
	statuses []usig.Status
}

func (m *statusTaker) Statuses(answers []usig.Status) { m.statuses = answers }

func TestEveryBatchOfNoncesIsAnswered(t *testing.T) {
	f := newFleet(t, 1)
	d, dir, log := f.moveOut(0), f.load(0), slog.New(slog.DiscardHandler)
	ctx, cancel := context.WithCancel(f.ctx)
	saving, resume := make(chan struct{}), make(chan struct{})
	d.Save = func(crypt.Digest, []byte) error {
		close(saving)
		select {
		case <-resume:
		case <-ctx.Done():
		}
		return nil
	}
	out := newOutbox(nil, nil)
	c := &usigClient{key: public(d.Key), keys: newKeyring(ctx, dir, log), in: newInbox(dir.Config, nil)}
	var running sync.WaitGroup
	running.Go(func() { c.runStatuses(ctx, out.nonces, 1, log) })
	defer func() { cancel(); running.Wait(); c.keys.wait() }()

	var nonce crypt.Digest
	ask := func() []usig.Status {
		nonce = crypt.Hash(nonce[:])
		must(t, out.put(ctx, replica.Output{Nonces: []crypt.Digest{nonce}}))
		var m statusTaker
		select {
		case call := <-c.in.calls:
			call(&m)
		case <-ctx.Done():
			t.Fatal("a batch got no answer")
		}
		return m.statuses
	}
	expect := func(last usig.Position) {
		var got []usig.Status
		eventually(t, "a status comes", func() bool { got = ask(); return got != nil })
		signed := crypt.Claim{Key: c.key, Message: usig.Status{Nonce: nonce, Last: []usig.Position{last}}.Text(d.Cluster), Signature: got[0].Signature}
		if len(got) != 1 || got[0].Nonce != nonce || got[0].Last[0] != last || !crypt.NewVerifier().Verify(signed) {
			t.Fatalf("got %+v, want a signature on %v and %v", got, nonce, last)
		}
	}

	if got := ask(); got != nil {
		t.Fatalf("a daemon that is down gave %v", got)
	}
	d.start()
	expect(usig.Position{})

	conn, vote, attested := c.find(), usig.Position{Height: 1}, make(chan error, 1)
	running.Go(func() {
		_, err := conn.Attest(ctx, []usig.Request{{Position: vote}})
		attested <- err
	})
	<-saving
	for range 2 {
		if got := ask(); got != nil {
			t.Fatalf("a daemon that waits for its disk gave %v", got)
		}
	}
	close(resume)
	must(t, <-attested)
	if expect(vote); c.find() != conn {
		t.Error("the late status ended the link")
	}
}
