package backup

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"

	"github.com/duobft/duobft/internal/protocol/cluster"
	"github.com/duobft/duobft/internal/protocol/crypt"
	"github.com/duobft/duobft/internal/protocol/membership"
	"github.com/duobft/duobft/internal/protocol/state"
	"github.com/duobft/duobft/internal/protocol/wire"
)

// A backup file starts with the magic text and one byte for the format. Frames follow, each after a
// four-byte length: the header, the header's SHA-256, the chunks of the state, and an empty frame.
const (
	magic     = "duobft backup\n"
	maxHeader = 16 << 20
)

// The formats have the same layout. The second keeps builds that know nothing of rules from restoring a
// state without them. Those builds write the first format whatever the rules are.
const (
	firstFormat = 1
	rulesFormat = 2
)

func (h *Header) format() byte {
	if h.Config.InForce() == cluster.FirstRules {
		return firstFormat
	}
	return rulesFormat
}

// ErrInvalid means that a file is not a backup, or is incomplete, damaged or forged.
var ErrInvalid = errors.New("the backup is invalid")

var (
	errCutShort = errors.New("it is cut short")
	errState    = errors.New("its state does not match the signed digest: it was damaged or altered")
)

func invalid(cause error) error { return fmt.Errorf("%w: %w", ErrInvalid, cause) }

// Progress is called with the number of bytes of the state that are done, and their total.
type Progress func(done, total uint64)

func writeFrame(w io.Writer, data []byte) error {
	_, err := w.Write(binary.BigEndian.AppendUint32(nil, uint32(len(data))))
	if err == nil {
		_, err = w.Write(data)
	}
	return err
}

func writeHeader(w io.Writer, h *Header) error {
	encoded := h.encode()
	if len(encoded) > maxHeader {
		return fmt.Errorf("the proof of the cluster's %d changes of members is above the limit of %d MiB", len(h.Links), maxHeader>>20)
	}
	sum := crypt.Hash(encoded)
	_, err := w.Write(append([]byte(magic), h.format()))
	return errors.Join(err, writeFrame(w, encoded), writeFrame(w, sum[:]))
}

func readFull(r io.Reader, size uint32) ([]byte, error) {
	data := make([]byte, size)
	_, err := io.ReadFull(r, data)
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		return nil, invalid(errCutShort)
	}
	return data, err
}

func readFrame(r io.Reader, limit uint32) ([]byte, error) {
	length, err := readFull(r, 4)
	if err != nil {
		return nil, err
	}
	size := binary.BigEndian.Uint32(length)
	if size > limit {
		return nil, invalid(errors.New("a length in it is damaged"))
	}
	return readFull(r, size)
}

func readHeader(r io.Reader) (*Header, error) {
	start, err := readFull(r, uint32(len(magic)+1))
	switch {
	case err != nil:
		return nil, err
	case string(start[:len(magic)]) != magic:
		return nil, invalid(errors.New("it is some other kind of file: name one written by `duobft backup save`"))
	case start[len(magic)] < firstFormat || start[len(magic)] > rulesFormat:
		return nil, invalid(fmt.Errorf("it has format %d, and this program reads up to %d: use the release that wrote it", start[len(magic)], rulesFormat))
	}
	encoded, err := readFrame(r, maxHeader)
	if err != nil {
		return nil, err
	}
	sum := crypt.Hash(encoded)
	stored, err := readFrame(r, uint32(len(sum)))
	if err != nil {
		return nil, err
	}
	if !bytes.Equal(stored, sum[:]) {
		return nil, invalid(errors.New("its header does not match its checksum"))
	}
	h, err := decodeHeader(encoded)
	if err == nil && start[len(magic)] > h.format() {
		err = errors.New("its format does not match its header")
	}
	if err != nil {
		return nil, invalid(err)
	}
	return h, nil
}

// sink checks the chunks of a state against a checkpoint, and may also store them.
type sink interface {
	Add(entries []byte) error
	Bytes() uint64
	Checkpoint() *wire.Checkpoint
	Check() error
}

// readState passes everything after the header to a sink, and checks that it is the whole state.
func readState(ctx context.Context, r io.Reader, into sink, progress Progress) error {
	for {
		if err := ctx.Err(); err != nil {
			return err
		}
		entries, err := readFrame(r, wire.MaxMessage)
		if err != nil {
			return err
		}
		if len(entries) == 0 {
			break
		}
		if err = into.Add(entries); errors.Is(err, state.ErrMalformedChunk) || errors.Is(err, state.ErrWrongSnapshot) {
			return invalid(errState)
		} else if err != nil {
			return err
		}
		progress(into.Bytes(), into.Checkpoint().Bytes)
	}
	if into.Check() != nil {
		return invalid(errState)
	}
	switch _, err := readFull(r, 1); {
	case err == nil:
		return invalid(errors.New("it goes on after its end"))
	case !errors.Is(err, errCutShort):
		return err
	}
	return nil
}

// Check reads a whole backup, and checks its signatures and the digest of its state. If trusted is
// nil, this shows only that the file is undamaged, because anyone can make a file that passes.
func Check(ctx context.Context, r io.Reader, trusted *membership.History, progress Progress) (*Header, error) {
	h, err := readHeader(r)
	if err != nil {
		return nil, err
	}
	if err := h.verify(trusted); err != nil {
		return nil, invalid(err)
	}
	if err := readState(ctx, r, state.NewSnapshotChecker(h.Checkpoint), progress); err != nil {
		return nil, err
	}
	return h, nil
}
