package pebblestore

import (
	"encoding/binary"
	"fmt"

	"github.com/duobft/duobft/internal/protocol/cluster"
	"github.com/duobft/duobft/internal/protocol/crypt"
	"github.com/duobft/duobft/internal/protocol/storage"
	"github.com/duobft/duobft/internal/version"
)

// The stamp is the record that says whose a store is. It holds the format, the replica's id and the
// cluster's id.
const (
	// A store has firstFormat for as long as the first rules are in force, and then has format.
	firstFormat = 1
	format      = version.StoreFormat
	stampSize   = 4 + 4 + len(crypt.Digest{})
)

var stampKey = []byte{storage.StampPrefix}

func newStamp(o Options) []byte {
	return append(binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint32(nil, firstFormat), uint32(o.Replica)), o.Cluster[:]...)
}

// Stamp durably raises the store's format to the one that rules need. Call it before anything runs
// under them. The first release knows nothing of rules, so only the format keeps it from running
// the first ones on a later state. Until there are others, a replica can go back to that release.
func (s *Store) Stamp(rules cluster.Rules) error {
	if rules.Engine <= cluster.FirstEngine {
		return nil
	}
	stamp, _, err := s.Get(stampKey)
	if err != nil || binary.BigEndian.Uint32(stamp) == format {
		return err
	}
	var b storage.Batch
	b.Set(stampKey, append(binary.BigEndian.AppendUint32(nil, format), stamp[4:]...))
	if err := s.Apply(&b); err != nil {
		return err
	}
	return s.Sync()
}

func checkStamp(stamp []byte, o Options) error {
	if len(stamp) >= 4 && binary.BigEndian.Uint32(stamp) > format {
		return fmt.Errorf("%w: %s has format %d, and this program reads %d; run the newer release that wrote it",
			ErrNewer, o.Dir, binary.BigEndian.Uint32(stamp), format)
	}
	cure := "put this replica's own data there"
	if o.Replica == Observer {
		cure = "give the observer a directory of its own"
	}
	if len(stamp) != stampSize {
		return fmt.Errorf("%w: %s was not written by a replica; %s", ErrForeign, o.Dir, cure)
	}
	if cluster := crypt.Digest(stamp[8:]); cluster != o.Cluster {
		return fmt.Errorf("%w: %s holds the data of another cluster (%s, not %s); %s", ErrForeign, o.Dir, cluster.Short(), o.Cluster.Short(), cure)
	}
	if id := binary.BigEndian.Uint32(stamp[4:]); id != uint32(o.Replica) {
		return fmt.Errorf("%w: %s holds the data of %s, and this is %s; %s", ErrForeign, o.Dir, describeOwner(id), describeOwner(uint32(o.Replica)), cure)
	}
	return nil
}

func describeOwner(id uint32) string {
	if int32(id) == Observer {
		return "an observer"
	}
	return fmt.Sprintf("replica %d", id)
}
