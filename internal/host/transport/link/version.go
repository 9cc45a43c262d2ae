package link

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strconv"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"

	"github.com/duobft/duobft/internal/protocol/wire"
)

// A call names the oldest and the newest wire version of its sender. The response's header names the
// newest that both sides have. The first release sends only the oldest, and no header.
const (
	oldestKey = "duobft-version"
	newestKey = "duobft-newest-version"
	agreedKey = "duobft-agreed-version"
)

// ErrOldBuild means that the replica at the other end cannot run the rules in force, so it gets no link.
var ErrOldBuild = errors.New("its build is too old for the rules in force")

// Message is an encoded message for a peer.
type Message struct {
	Bytes []byte
	// Since is the first wire version that has the message.
	Since int
}

// Encode makes a Message, which may be sent to any number of peers.
func Encode(e wire.Envelope) Message { return Message{wire.EncodeEnvelope(e), wire.Since(e.Message)} }

// agree chooses the version of an incoming call, and tells the caller.
func agree(ctx context.Context) (int, error) {
	from := MetadataValue(ctx, oldestKey)
	to := cmp.Or(MetadataValue(ctx, newestKey), from)
	oldest, oldestErr := strconv.Atoi(from)
	newest, newestErr := strconv.Atoi(to)
	version := min(newest, wire.Version)
	if oldestErr != nil || newestErr != nil || version < max(oldest, wire.OldestVersion) {
		return 0, status.Errorf(codes.FailedPrecondition, "this replica speaks wire versions %d to %d, not %.20s to %.20s; upgrade the side with the older build",
			wire.OldestVersion, wire.Version, from, to)
	}
	return version, grpc.SetHeader(ctx, metadata.Pairs(agreedKey, strconv.Itoa(version)))
}

// agreed returns the version that the replica has chosen for a stream, unless it is below oldest.
func agreed(s DialedStream, oldest int) (int, error) {
	header, err := s.Header()
	if err != nil {
		return 0, err
	}
	version := 1
	if values := header.Get(agreedKey); len(values) > 0 {
		if version, err = strconv.Atoi(values[0]); err != nil || version < 1 || version > wire.Version {
			return 0, fmt.Errorf("the replica chose wire version %.20q, which was not offered", values[0])
		}
	}
	if version < oldest {
		return 0, ErrOldBuild
	}
	return version, nil
}
