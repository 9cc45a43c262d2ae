package sim

import (
	"testing"
	"time"

	"github.com/duobft/duobft/internal/protocol/crypt"
	"github.com/duobft/duobft/internal/protocol/replica"
	"github.com/duobft/duobft/internal/protocol/storage"
	"github.com/duobft/duobft/internal/protocol/storage/memstore"
	"github.com/duobft/duobft/internal/protocol/usig"
	"github.com/duobft/duobft/internal/protocol/wire"
)

// child makes up a block on a parent, which also justifies it.
func child(c *Cluster, parent wire.Ref, variant byte) wire.Ref {
	return c.ledger.header(0, &wire.Header{
		Height: parent.Height + 1, Parent: parent.Digest, Justify: parent.Digest, JustifyHeight: parent.Height,
		Payload: crypt.Digest{variant}, Size: 1,
	}).Ref
}

// signAs has correct replicas sign, as a bug might make them.
func signAs(c *Cluster, kind wire.Kind, ref wire.Ref, ids ...int) {
	for _, id := range ids {
		key := identityKey(id)
		if kind == wire.KindHybrid {
			key = usigKey(id)
		}
		c.ledger.signed(0, id, kind, ref, key.Sign(c.Domain(0).Text(kind, ref)))
	}
}

func reportAs(c *Cluster, id int, lock wire.Ref) {
	seal := usig.Statement{Seal: true, Floor: usig.Position{View: 1}}
	seal.Signature = usigKey(id).Sign(seal.Text(c.Config.ID))
	c.ledger.reported(0, id, &wire.Report{Replica: id, View: 1, Lock: wire.Certificate{Ref: lock}, Seal: seal})
}

func TestLedgerCatches(t *testing.T) {
	for _, test := range []struct {
		name, check string
		misdeed     func(c *Cluster, genesis, a, b wire.Ref)
	}{
		{"two hybrid certificates", "hybrid promise", func(c *Cluster, _, a, b wire.Ref) {
			signAs(c, wire.KindHybrid, a, 0, 1)
			signAs(c, wire.KindHybrid, b, 2, 3)
		}},
		{"an opening that drops a final block", "agreement", func(c *Cluster, genesis, a, _ wire.Ref) {
			signAs(c, wire.KindVote, a, 0, 1)
			signAs(c, wire.KindLock, a, 0, 1)
			opening := c.ledger.header(0, &wire.Header{View: 1, Height: 1, Parent: genesis.Digest, Opening: true})
			signAs(c, wire.KindOpening, opening.Ref, 1, 2)
		}},
		{"two votes", "contradiction", func(c *Cluster, _, a, b wire.Ref) {
			signAs(c, wire.KindVote, a, 1)
			signAs(c, wire.KindVote, b, 1)
		}},
		{"a vote after the seal", "contradiction", func(c *Cluster, genesis, a, _ wire.Ref) {
			reportAs(c, 1, genesis)
			signAs(c, wire.KindHybrid, a, 1)
		}},
		{"a forgotten lock", "contradiction", func(c *Cluster, genesis, a, _ wire.Ref) {
			signAs(c, wire.KindVote, a, 0, 1)
			signAs(c, wire.KindLock, a, 1)
			reportAs(c, 1, genesis)
		}},
		{"a vote without the justify's QC", "unfounded lock", func(c *Cluster, _, a, _ wire.Ref) {
			signAs(c, wire.KindVote, child(c, a, 1), 1)
		}},
		{"finality on one QC", "unfounded commit", func(c *Cluster, _, a, _ wire.Ref) {
			signAs(c, wire.KindVote, a, 0, 1, 2)
			c.ledger.observed(1, replica.Event{Kind: "final-commit", Block: a, Slot: 1})
		}},
	} {
		t.Run(test.name, func(t *testing.T) {
			c := New(Options{Byzantine: []int{3}})
			genesis := c.Domain(0).Genesis()
			test.misdeed(c, genesis, child(c, genesis, 1), child(c, genesis, 2))
			wantViolation(t, c.Check(), test.check)
		})
	}
}

func TestPrimaryThatLosesItsDiskIsCaught(t *testing.T) {
	c := New(Options{})
	must(t, c.RunUntil(time.Second, c.AddClient().Swap(0, false).Done))
	c.Crash(0)
	c.hosts[0].disk.Store = memstore.New()
	c.models = nil // the model would object first, as the replica starts
	c.Restart(0)
	c.Link = func(p Packet) (time.Duration, bool) { return time.Millisecond, p.To != 0 || p.From >= c.Config.N() }
	wantViolation(t, c.RunUntil(time.Second, c.AddClient().Swap(0, false).Done), "contradiction")
}

func TestAlteredStateIsCaught(t *testing.T) {
	c := New(Options{})
	client := c.AddClient()
	must(t, c.RunUntil(time.Second, client.Swap(0, false).Done))
	must(t, c.RunFor(time.Second))
	var batch storage.Batch
	batch.DeleteRange([]byte{storage.StatePrefix}, []byte{storage.StatePrefix + 1})
	must(t, c.hosts[2].disk.Apply(&batch))
	c.hosts[2].disk.Sync(c.hosts[2].disk.Applied())
	c.Crash(2)
	c.Restart(2)
	client.submit(command{op: opFail}, false) // any other result would show the difference first
	wantViolation(t, c.RunFor(time.Second), "equal state")
}

func TestTheLedgerAssumesNoMoreLostSignaturesThanACommitNeeds(t *testing.T) {
	c := New(Options{})
	a := child(c, c.Domain(0).Genesis(), 1)
	b := child(c, a, 1)
	signAs(c, wire.KindHybrid, a, 0)
	signAs(c, wire.KindHybrid, b, 0)
	c.ledger.forgetful = setOf(1)
	c.ledger.observed(1, replica.Event{Kind: replica.HybridCommit, Block: a, Slot: 1})
	if c.ledger.committed(0, a.Height) == nil || c.ledger.committed(0, b.Height) != nil {
		t.Fatal("the commit of a block must count for that block, and not for its child")
	}
}

func TestTooManyStepsAreCaughtAcrossWaits(t *testing.T) {
	c := New(Options{})
	var spin func()
	spin = func() { c.After(time.Second/maxSteps, spin) }
	spin()
	must(t, c.RunFor(600*time.Millisecond))
	wantViolation(t, c.RunFor(600*time.Millisecond), "progress")
}
