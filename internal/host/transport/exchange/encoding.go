package exchange

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"strings"
	"time"
	"unicode"

	"github.com/duobft/duobft/internal/host/transport/link"
	"github.com/duobft/duobft/internal/protocol/cluster"
	"github.com/duobft/duobft/internal/protocol/crypt"
	"github.com/duobft/duobft/internal/protocol/membership"
)

// An exchange begins with the caller's request, which names its cluster and epoch. The replica
// sends a reply. A caller that is ahead then sends updates, and gets a reply for each.
// Numbers are big-endian, and the protocol's name in TLS carries the version.

// Limits on one exchange, in either direction.
const (
	exchangeTimeout = 15 * time.Second
	exchangeUpdates = 64
	exchangeBytes   = 2 * membership.MaxSize
	maxKeys         = 64
	maxRefusal      = 512
)

var errBadExchange = errors.New("the other side broke a limit of the exchange of updates")

// Reply is what a replica says of itself in an exchange. None of it is proved.
type Reply struct {
	Epoch membership.Epoch
	// Program is the newest rules that it can run. They are the first ones for a build that does not say.
	Program cluster.Rules
	// Keys are the identity and USIG keys that it holds.
	Keys []crypt.PublicKey
	// Updates are the next ones after the caller's epoch. They are unchecked, and more may follow.
	Updates [][]byte
	// Refusal is why it refused an update that the caller sent.
	Refusal string
}

type request struct {
	Cluster crypt.Digest
	Epoch   membership.Epoch
}

type replyHeader struct {
	// Foreign says that the request named another cluster. All else is then zero.
	Foreign       bool
	Epoch         membership.Epoch
	Keys, Updates uint8
	Refusal       uint16
}

func writeReply(w io.Writer, reply Reply) error {
	keys, refusal := reply.Keys[:min(len(reply.Keys), maxKeys)], reply.Refusal[:min(len(reply.Refusal), maxRefusal)]
	head, err := binary.Append(nil, binary.BigEndian, replyHeader{
		Epoch: reply.Epoch, Keys: uint8(len(keys)), Updates: uint8(len(reply.Updates)), Refusal: uint16(len(refusal)),
	})
	if err != nil {
		return err
	}
	for _, key := range keys {
		head = append(head, key[:]...)
	}
	_, err = w.Write(append(head, refusal...))
	for i := 0; err == nil && i < len(reply.Updates); i++ {
		err = writeUpdate(w, reply.Updates[i])
	}
	return err
}

func readReply(r io.Reader) (Reply, error) {
	var h replyHeader
	switch err := binary.Read(r, binary.BigEndian, &h); {
	case err != nil:
		return Reply{}, err
	case h.Foreign:
		return Reply{}, fmt.Errorf("%w: check the address, and that this directory is of the cluster that runs there", link.ErrWrongCluster)
	case h.Keys > maxKeys || h.Updates > exchangeUpdates || h.Refusal > maxRefusal:
		return Reply{}, errBadExchange
	}
	rest := make([]byte, int(h.Keys)*len(crypt.PublicKey{})+int(h.Refusal))
	if _, err := io.ReadFull(r, rest); err != nil {
		return Reply{}, err
	}
	reply := Reply{Epoch: h.Epoch}
	for range h.Keys {
		reply.Keys, rest = append(reply.Keys, crypt.PublicKey(rest)), rest[len(crypt.PublicKey{}):]
	}
	reply.Refusal = strings.Map(printable, string(rest))
	for room := exchangeBytes; len(reply.Updates) < int(h.Updates); {
		size, err := readSize(r, room)
		if err != nil {
			return Reply{}, err
		}
		update, err := readUpdate(r, size)
		if err != nil {
			return Reply{}, err
		}
		reply.Updates, room = append(reply.Updates, update), room-size
	}
	return reply, nil
}

func printable(r rune) rune {
	if unicode.IsPrint(r) && r != unicode.ReplacementChar {
		return r
	}
	return '?'
}

func writeUpdate(w io.Writer, update []byte) error {
	err := binary.Write(w, binary.BigEndian, uint32(len(update)))
	if err == nil {
		_, err = w.Write(update)
	}
	return err
}

func readSize(r io.Reader, room int) (int, error) {
	var size uint32
	if err := binary.Read(r, binary.BigEndian, &size); err != nil {
		return 0, err
	}
	if size == 0 || size > uint32(min(room, membership.MaxSize)) {
		return 0, errBadExchange
	}
	return int(size), nil
}

// readUpdate allocates memory as bytes arrive, because the size is only the sender's claim.
func readUpdate(r io.Reader, size int) ([]byte, error) {
	var update bytes.Buffer
	_, err := io.CopyN(&update, r, int64(size))
	return update.Bytes(), err
}

// updatesAfter lists as many of the updates that a party lacks as one exchange may carry.
func updatesAfter(history *membership.History, from membership.Epoch) (updates [][]byte, size int) {
	for _, update := range history.Since(from) {
		if len(updates) == exchangeUpdates || size+len(update) > exchangeBytes {
			break
		}
		updates, size = append(updates, update), size+len(update)
	}
	return updates, size
}
