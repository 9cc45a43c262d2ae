package backup

import (
	"bytes"
	"errors"
	"fmt"
	"slices"

	"golang.org/x/crypto/cryptobyte"

	"github.com/duobft/duobft/internal/protocol/cluster"
	"github.com/duobft/duobft/internal/protocol/crypt"
	"github.com/duobft/duobft/internal/protocol/membership"
	"github.com/duobft/duobft/internal/protocol/wire"
)

// Header describes a backup, and holds the signatures that prove it.
type Header struct {
	// Config is the configuration whose replicas signed. It has no addresses, because signatures do not
	// cover them.
	Config *cluster.Config
	// The checkpoint's shares are signatures on Checkpoint.BackupText.
	wire.SignedCheckpoint
	// Links lead from the cluster file to the replicas of Config.
	Links []membership.Link
}

// Genesis describes the backup's state as the start of a new cluster with the given settings.
func (h *Header) Genesis(s cluster.Settings) (cluster.Genesis, error) {
	if s.Sessions != h.Config.Sessions {
		return cluster.Genesis{}, fmt.Errorf("sessions is %d, and the backup's table of sessions is laid out for %d: use that", s.Sessions, h.Config.Sessions)
	}
	// The new cluster continues from the backup's height. A height of zero would mean an empty state.
	c, chains := &h.Checkpoint, uint64(s.Chains)
	return cluster.Genesis{Height: max(1, (c.Slot+chains-1)/chains), Bytes: c.Bytes, Root: c.Root}, nil
}

// Rules returns the rules under which the state was written. It fails if their engine is newer than this
// build's, which then does not know how to store that state.
func (h *Header) Rules() (cluster.Rules, error) {
	rules := h.Config.InForce()
	if rules.Engine > cluster.NewestEngine {
		return rules, fmt.Errorf("%w: the backup was made under version %d of the engine, and this program has up to version %d: restore it with a newer duobft",
			cluster.ErrTooOld, rules.Engine, cluster.NewestEngine)
	}
	return rules, nil
}

// verify checks the signatures against a trusted history. If trusted is nil, it uses the keys that
// the header itself lists.
func (h *Header) verify(trusted *membership.History) error {
	id, roll, verifier := h.Config.ID, h.Config.Roll(), crypt.NewVerifier()
	if trusted != nil {
		if theirs := trusted.First().ID; theirs != id {
			return fmt.Errorf("it is of cluster %s, and the cluster file is of %s", id, theirs)
		}
		signers, err := trusted.Signers(h.Config.Number, h.Links, verifier)
		if err != nil {
			return err
		}
		if !signers.SameSigners(roll) {
			return errors.New("the replicas that it lists are not the cluster's")
		}
	}
	if !membership.Witnessed(roll, h.Checkpoint.BackupText(h.Config, membership.Lineage(id, h.Links)), h.Shares, verifier) {
		return errors.New("its signatures are not those of f+1 replicas on what it says: it was altered or forged")
	}
	return nil
}

func (h *Header) encode() []byte {
	var b cryptobyte.Builder
	sized := func(data []byte) { b.AddUint24LengthPrefixed(func(b *cryptobyte.Builder) { b.AddBytes(data) }) }
	config := *h.Config
	config.Replicas = slices.Clone(config.Replicas)
	for i := range config.Replicas {
		config.Replicas[i].Address = ""
	}
	sized(config.Encode())
	sized(wire.EncodeCheckpoint(&h.SignedCheckpoint))
	for _, link := range h.Links {
		b.AddUint64(link.Number)
		b.AddBytes(link.Rest[:])
		b.AddBytes(link.Encoding[:])
		b.AddUint8(uint8(link.Faults))
		b.AddUint8(uint8(len(link.Identities)))
		for _, key := range link.Identities {
			b.AddBytes(key[:])
		}
		b.AddUint8(uint8(len(link.Shares)))
		for _, share := range link.Shares {
			b.AddUint8(uint8(share.Replica))
			b.AddBytes(share.Signature[:])
		}
	}
	return b.BytesOrPanic()
}

var errHeader = errors.New("its header is malformed")

// decodeHeader accepts only what encode would have written. It checks no signature.
func decodeHeader(data []byte) (*Header, error) {
	var config, checkpoint cryptobyte.String
	s := cryptobyte.String(data)
	if !s.ReadUint24LengthPrefixed(&config) || !s.ReadUint24LengthPrefixed(&checkpoint) {
		return nil, errHeader
	}
	decoded, configErr := cluster.Decode(config)
	signed, checkpointErr := wire.DecodeCheckpoint(checkpoint)
	if configErr != nil || checkpointErr != nil || decoded.ValidateFor(decoded.N()) != nil || signed.Checkpoint.Slot > cluster.MaxHeight {
		return nil, errHeader
	}
	h := &Header{Config: decoded, SignedCheckpoint: *signed}
	for !s.Empty() {
		link, ok := readLink(&s)
		if !ok {
			return nil, errHeader
		}
		h.Links = append(h.Links, link)
	}
	if !bytes.Equal(h.encode(), data) {
		return nil, errHeader
	}
	return h, nil
}

func readLink(s *cryptobyte.String) (link membership.Link, ok bool) {
	ok = s.ReadUint64(&link.Number) && s.CopyBytes(link.Rest[:]) && s.CopyBytes(link.Encoding[:])
	count := func() int {
		var n uint8
		if ok = ok && s.ReadUint8(&n) && n <= cluster.MaxReplicas; !ok {
			return 0
		}
		return int(n)
	}
	link.Faults = count()
	link.Identities = make([]crypt.PublicKey, count())
	for i := range link.Identities {
		ok = ok && s.CopyBytes(link.Identities[i][:])
	}
	link.Shares = make([]wire.Share, count())
	for i := range link.Shares {
		link.Shares[i].Replica = count()
		ok = ok && s.CopyBytes(link.Shares[i].Signature[:])
	}
	return link, ok
}
