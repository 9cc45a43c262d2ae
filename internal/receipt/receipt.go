// Package receipt writes and checks the proofs that a command had a final result.
// It is pure, and takes every receipt to be hostile.
package receipt

import (
	"bytes"
	"errors"
	"fmt"

	"github.com/duobft/duobft/internal/crypt"
	"github.com/duobft/duobft/internal/membership"
	"github.com/duobft/duobft/internal/wire"
)

// Receipt is a command, its result, and the signatures that lead to them from a cluster file.
type Receipt struct {
	Cluster crypt.Digest
	// Config is the configuration whose replicas signed. The command may have run in an earlier one.
	Config   uint64
	Name     string
	Client   crypt.PublicKey
	Session  wire.Session
	Sequence uint64
	Command  []byte
	// Failed says that Result is the application's error.
	Failed bool
	Result []byte
	Height uint64
	Shares []wire.Share
	Links  []membership.Link
}

// Text is what the shares sign.
func (r *Receipt) Text() []byte {
	result := wire.Result{
		Sequence: r.Sequence, Outcome: wire.OK, Value: r.Result,
		Voucher: &wire.Voucher{Command: crypt.Hash(r.Command), Slot: r.Height},
	}
	if r.Failed {
		result.Outcome = wire.Failed
	}
	lineage := r.Cluster
	for _, link := range r.Links {
		lineage = link.Descend(r.Cluster, lineage)
	}
	return result.VoucherText(lineage, r.Config, r.Client, r.Name, r.Session)
}

// Verify returns why the receipt proves nothing to the holder of a history, or nil.
// It stops at the first false link, so a forger cannot make it check many signatures.
func (r *Receipt) Verify(history *membership.History, verifier crypt.Verifier) error {
	id, roll := history.First().ID, history.First().Roll()
	if r.Cluster != id {
		return fmt.Errorf("it is of cluster %s, and the cluster file is of %s", r.Cluster, id)
	}
	known := history.Links(r.Config)
	for i, link := range r.Links {
		if !link.Follows(id, roll, verifier) {
			return fmt.Errorf("f+1 replicas of configuration %d have not signed its link to the next", roll.Number)
		}
		if link.Number <= history.Current().Number && (i >= len(known) || !bytes.Equal(link.Text(id), known[i].Text(id))) {
			return fmt.Errorf("its configuration %d is not the one in the directory's history, so keys of configuration %d have signed two successors",
				link.Number, roll.Number)
		}
		if i < len(known) && link.Number != known[i].Number {
			break
		}
		roll = link.Roll
	}
	if r.Config < roll.Number || len(known) > 0 && roll.Number < known[len(known)-1].Number {
		return fmt.Errorf("it names configuration %d, and its links do not lead to the replicas of that", r.Config)
	}
	if !membership.Witnessed(roll, r.Text(), r.Shares, verifier) {
		return errors.New("its signatures are not those of f+1 replicas on what it says: it was altered or forged")
	}
	return nil
}
