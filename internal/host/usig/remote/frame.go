// Package remote is both ends of the link between a replica and a USIG in another process. [Daemon]
// is the USIG's end. [Dial] gives the replica's end, a [Conn]. Start reading at [Conn.Attest] and
// [Daemon.Serve].
//
// The link is TLS 1.3, in which the replica proves its link key and the daemon its USIG key. The
// replica's first frame identifies its cluster and its id. Batches of requests and of nonces
// follow, unless it only asked for a description. Each frame gets one frame in answer.
package remote

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/duobft/duobft/internal/protocol/crypt"
	"github.com/duobft/duobft/internal/protocol/usig"
)

// A frame is a version byte, a kind byte, a 32-bit length and a body.
const (
	version    = 1
	headerSize = 6
)

type kind byte

const (
	kindDial     kind = iota + 1 // cluster id and replica id
	kindDescribe                 // the same
	kindAccepted                 // the quote, if any
	kindRejected                 // why the replica was refused
	kindBatch                    // requests
	kindAnswers                  // statements
	kindRefused                  // why the batch was refused
	// These need protocolStatus.
	kindNonces   // the number of chains, and nonces
	kindStatuses // for each nonce, a position for each chain and a signature
)

// MaxQuote bounds an enclave's quote, in bytes.
const MaxQuote = 64 << 10

const (
	identitySize  = 32 + 8
	positionSize  = 3 * 8
	requestSize   = 4 + 1 + positionSize + 32
	statementSize = requestSize + positionSize + 64
)

var errMalformed = errors.New("malformed frame")

func newFrame(k kind, size int) []byte {
	return binary.BigEndian.AppendUint32(append(make([]byte, 0, headerSize+size), version, byte(k)), uint32(size))
}

func frameOf(k kind, body []byte) []byte { return append(newFrame(k, len(body)), body...) }

func readFrame(r io.Reader, limit int) (kind, []byte, error) {
	var header [headerSize]byte
	if _, err := io.ReadFull(r, header[:]); err != nil {
		return 0, nil, err
	}
	size := binary.BigEndian.Uint32(header[2:])
	switch {
	case header[0] != version:
		return 0, nil, fmt.Errorf("%w: one side speaks version %d of the USIG protocol and the other %d: run duobft and duobft-usig of one release", errMalformed, header[0], version)
	case size > uint32(limit):
		return 0, nil, fmt.Errorf("%w: %d bytes, where the limit is %d", errMalformed, size, limit)
	}
	body := make([]byte, size)
	_, err := io.ReadFull(r, body)
	return kind(header[1]), body, err
}

func encodeIdentity(k kind, cluster crypt.Digest, replicaID int) []byte {
	return crypt.Text(newFrame(k, identitySize)).Digest(cluster).Uint(uint64(replicaID))
}

func encodeBatch(batch []usig.Request) []byte {
	out := newFrame(kindBatch, requestSize*len(batch))
	for _, r := range batch {
		out = appendRequest(out, r)
	}
	return out
}

func decodeBatch(body []byte) ([]usig.Request, error) {
	if len(body)%requestSize != 0 {
		return nil, errMalformed
	}
	batch := make([]usig.Request, 0, len(body)/requestSize)
	for record := range slices.Chunk(body, requestSize) {
		r, ok := decodeRequest(record)
		if !ok {
			return nil, errMalformed
		}
		batch = append(batch, r)
	}
	return batch, nil
}

// A statement is laid out as a request, followed by its floor and signature.
func encodeAnswers(answers []usig.Statement) []byte {
	out := newFrame(kindAnswers, statementSize*len(answers))
	for _, s := range answers {
		out = appendRequest(out, usig.Request{Lane: s.Lane, Seal: s.Seal, Position: s.Position, Digest: s.Digest})
		out = append(appendPosition(out, s.Floor), s.Signature[:]...)
	}
	return out
}

// decodeAnswers accepts only statements that answer the batch, in its order.
func decodeAnswers(body []byte, batch []usig.Request) ([]usig.Statement, error) {
	if len(body) != statementSize*len(batch) {
		return nil, errMalformed
	}
	answers := make([]usig.Statement, len(batch))
	for i, asked := range batch {
		record := body[i*statementSize:]
		r, ok := decodeRequest(record)
		floor, wantFloor := decodePosition(record[requestSize:]), usig.Position{}
		if asked.Seal {
			wantFloor = usig.Position{Config: asked.Position.Config, View: asked.Position.View}
			asked.Position, asked.Digest = r.Position, r.Digest // the USIG fills these in
		}
		if !ok || r != asked || floor != wantFloor {
			return nil, fmt.Errorf("%w: answer %d is to another request", errMalformed, i)
		}
		answers[i] = usig.Statement{
			Lane: r.Lane, Seal: r.Seal, Floor: floor, Position: r.Position, Digest: r.Digest,
			Signature: crypt.Signature(record[requestSize+positionSize:]),
		}
	}
	return answers, nil
}

func appendRequest(out []byte, r usig.Request) []byte {
	out = crypt.Text(binary.BigEndian.AppendUint32(out, uint32(r.Lane))).Bool(r.Seal)
	return append(appendPosition(out, r.Position), r.Digest[:]...)
}

func decodeRequest(record []byte) (r usig.Request, ok bool) {
	return usig.Request{
		Lane:     usig.Lane(binary.BigEndian.Uint32(record)),
		Seal:     record[4] == 1,
		Position: decodePosition(record[5:]),
		Digest:   crypt.Digest(record[5+positionSize:]),
	}, record[4] <= 1
}

func appendPosition(out []byte, p usig.Position) []byte {
	return crypt.Text(out).Uint(p.Config).Uint(p.View).Uint(p.Height)
}

func decodePosition(data []byte) usig.Position {
	number := binary.BigEndian.Uint64
	return usig.Position{Config: number(data), View: number(data[8:]), Height: number(data[16:])}
}
