package link

import (
	"context"
	"fmt"
	"sync"
	"time"

	"google.golang.org/grpc/metadata"

	"github.com/duobft/duobft/internal/protocol/wire/pb/rpc"
)

// errFinished ends a stream on which an empty message has come. A replica sends one last when it
// leaves an epoch. The reader then closes the connection, and not the sender, so no earlier message
// is lost.
var errFinished = fmt.Errorf("the replica has moved on: %w", ErrOtherEpoch)

// Stream is either end of a gRPC stream.
type Stream interface {
	Send(*rpc.Frame) error
	Recv() (*rpc.Frame, error)
}

// DialedStream is the end that opened a stream.
type DialedStream interface {
	Stream
	Header() (metadata.MD, error)
}

// finishAfter queues the stream's last, empty message once the lifetime stops serving, unless stop is
// called first.
func (q *Queue) finishAfter(lifetime Lifetime) (stop func() bool) {
	return context.AfterFunc(lifetime.Serving, func() { q.finish(lifetime) })
}

// finish says nothing if the whole lifetime has ended, because a replica that stops has not moved on.
func (q *Queue) finish(lifetime Lifetime) {
	if lifetime.Open.Err() == nil {
		q.Push(nil)
	}
}

// write sends what is queued until the stream or the connection ends. After a heartbeat period with
// nothing to send, it sends an empty frame.
func (q *Queue) write(c *Conn, s Stream, heartbeat time.Duration) {
	defer q.Close()
	beats := time.NewTicker(heartbeat)
	defer beats.Stop()
	var frame rpc.Frame
	for idle := true; ; {
		frame.Messages = q.take(frame.Messages[:0])
		if len(frame.Messages) > 0 {
			idle = false
		} else {
			select {
			case <-c.ctx.Done():
				return
			case <-q.ready:
				continue
			case <-beats.C:
				if !idle {
					idle = true
					continue
				}
			}
		}
		if s.Send(&frame) != nil {
			return // Recv fails too, and has the reason
		}
		clear(frame.Messages)
	}
}

// carry writes q to a stream and gives what arrives to receive, until either
// fails. It then ends the connection, and returns the reason.
func carry(c *Conn, s Stream, q *Queue, heartbeat time.Duration, receive func(messages [][]byte) error) error {
	var writer sync.WaitGroup
	defer writer.Wait()
	writer.Go(func() { q.write(c, s, heartbeat) })
	for {
		frame, err := s.Recv()
		if err == nil {
			last := len(frame.Messages) - 1
			finished := last >= 0 && len(frame.Messages[last]) == 0
			if finished {
				frame.Messages = frame.Messages[:last]
			}
			if err = c.handle(frame, receive); err == nil && finished {
				err = errFinished
			}
		}
		if err != nil {
			c.end(err)
			return context.Cause(c.ctx)
		}
	}
}

func (c *Conn) handle(frame *rpc.Frame, receive func(messages [][]byte) error) error {
	switch {
	case c.Meter != nil:
		return c.Meter.Handle(frame, receive)
	case len(frame.Messages) > 0:
		return receive(frame.Messages)
	}
	return nil
}
