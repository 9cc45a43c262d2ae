package gateway

import (
	"context"
	"math"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/encoding"
	"google.golang.org/grpc/mem"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"
)

// smallAnswer is the least that an answer counts for. gRPC hands back only buffers of over 1 KiB.
const smallAnswer = 2 << 10

// A code such as Unavailable would invite the client to write again.
var errAnswerDropped = status.Error(codes.Unknown,
	"duobft: the call took effect, but its answer was dropped, because too many answers are waiting to be sent")

// answer is an encoded message that counts against the budget. It is its own mem.BufferPool, to learn
// when gRPC has done with it.
type answer struct {
	charge *charge
	data   []byte
	small  []byte
}

type charge struct {
	conn atomic.Pointer[connection]
	size int
}

func (c *charge) release() {
	if conn := c.conn.Swap(nil); conn != nil {
		conn.release(0, c.size)
	}
}

var answers = sync.Pool{New: func() any {
	a := &answer{charge: new(charge), small: make([]byte, 0, smallAnswer)}
	// gRPC may drop a buffer without a word if its call is cancelled at that moment.
	runtime.AddCleanup(a, (*charge).release, a.charge)
	return a
}}

func (*answer) Get(length int) *[]byte { return new(make([]byte, length)) }

func (a *answer) Put(*[]byte) {
	a.charge.release()
	a.data = nil
	answers.Put(a)
}

func sizeOf(message any) int { return max(proto.Size(message.(proto.Message)), smallAnswer) }

// encode encodes a message of which c has counted the size, as sizeOf has just returned it.
func (c *connection) encode(message any, size int) (_ *answer, err error) {
	a := answers.Get().(*answer)
	a.charge.size = size
	a.charge.conn.Store(c)
	if a.data = a.small; size > smallAnswer {
		a.data = make([]byte, 0, size)
	}
	if a.data, err = (proto.MarshalOptions{UseCachedSize: true}).MarshalAppend(a.data, message.(proto.Message)); err != nil {
		a.Put(nil)
		return nil, status.Errorf(codes.Internal, "duobft: cannot encode the answer: %v", err)
	}
	return a, nil
}

// answerCodec passes on answers, which are already encoded.
type answerCodec struct{ encoding.CodecV2 }

func (answerCodec) Marshal(message any) (mem.BufferSlice, error) {
	a := message.(*answer)
	return mem.BufferSlice{mem.NewBuffer(&a.data, a)}, nil
}

// answerCall runs a call once there is room for a small answer. If a read's answer does not fit, it is
// dropped, so that it takes no memory while the call waits for that much room to run again.
func answerCall(ctx context.Context, request any, handle grpc.UnaryHandler) (*answer, error) {
	c := connectionOf(ctx)
	for reserved := smallAnswer; ; {
		if err := c.reserve(ctx, reserved, maxWaiting); err != nil {
			return nil, err
		}
		response, err := handle(ctx, request)
		if err != nil {
			c.release(reserved, 0)
			return nil, err
		}
		size, once := sizeOf(response), !onlyReads(request)
		if c.exchange(reserved, size, once) {
			return c.encode(response, size)
		} else if once {
			return nil, errAnswerDropped
		}
		reserved = size + size/8 // the range may grow meanwhile
	}
}

// onlyReads reports whether a request is a read, among those whose answers can be large.
func onlyReads(request any) bool {
	switch r := request.(type) {
	case *pb.RangeRequest, *pb.LeaseTimeToLiveRequest, *pb.LeaseLeasesRequest:
		return true
	case *pb.TxnRequest:
		writes := func(op *pb.RequestOp) bool {
			return op.GetRequestRange() == nil && (op.GetRequestTxn() == nil || !onlyReads(op.GetRequestTxn()))
		}
		return !slices.ContainsFunc(r.Success, writes) && !slices.ContainsFunc(r.Failure, writes)
	}
	return false
}

// answerStream is a stream whose messages wait for room in the budget.
type answerStream struct {
	grpc.ServerStream
	ctx  context.Context
	conn *connection
	// prepaid says that withRoom is running.
	prepaid bool
}

type answerStreamKey struct{}

func newAnswerStream(stream grpc.ServerStream) *answerStream {
	s := &answerStream{ServerStream: stream, conn: connectionOf(stream.Context())}
	s.ctx = context.WithValue(stream.Context(), answerStreamKey{}, s)
	return s
}

func (s *answerStream) Context() context.Context { return s.ctx }

func (s *answerStream) SendMsg(message any) error {
	size, reserved := sizeOf(message), 0
	if !s.prepaid { // otherwise it could wait for the room that it has reserved itself
		if err := s.conn.reserve(s.ctx, size, math.MaxInt); err != nil { // maxStreams limits these waiters
			return err
		}
		reserved = size
	}
	s.conn.count(reserved, size)
	a, err := s.conn.encode(message, size)
	if err != nil {
		return err
	}
	return s.ServerStream.SendMsg(a)
}

// withRoom waits for room before it calls send, which reads up to about size bytes and sends them on
// the stream of ctx. So a stream that waits holds none of them.
func withRoom(ctx context.Context, size int, send func() error) error {
	s := ctx.Value(answerStreamKey{}).(*answerStream)
	if err := s.conn.reserve(ctx, size, math.MaxInt); err != nil {
		return err
	}
	s.prepaid = true
	defer func() {
		s.prepaid = false
		s.conn.release(size, 0)
	}()
	return send()
}
