package exchange

import (
	"context"
	"encoding/binary"
	"errors"
	"io"
	"net"
	"time"

	"github.com/duobft/duobft/internal/host/transport/link"
	"github.com/duobft/duobft/internal/host/transport/port"
	"github.com/duobft/duobft/internal/protocol/cluster"
	"github.com/duobft/duobft/internal/protocol/membership"
)

const (
	// Replies with more than freeReplyBytes of updates share replyRate bytes a second.
	freeReplyBytes = 16 << 10
	replyRate      = 32 << 20
	// After checking a caller's update, the server pauses pausePerCheck times as long as the check
	// took, up to maxPause. That bounds the share of a CPU that callers can use.
	pausePerCheck = 9
	maxPause      = 250 * time.Millisecond
)

// Limits bound the exchanges that others begin.
type Limits struct {
	// Callers bounds their number, and Senders the number of those that bring updates.
	Callers, Senders int
	Timeout          time.Duration
}

// DefaultLimits are the ones used outside tests.
var DefaultLimits = Limits{Callers: 256, Senders: 16, Timeout: exchangeTimeout}

// Server is the history server. It answers exchanges, which anyone may begin, even without a key.
// So it has its own limits on connections, memory and time, and callers cannot use up what the
// links and the replica's own exchanges need.
type Server struct {
	updater *Updater
	socket  *port.Port
	program cluster.Rules
	timeout time.Duration
	// callers holds every exchange, and senders those that may have an update in memory.
	callers, senders *connLimiter
	// One pacer is for checking updates, and the other for sending large replies.
	checks, sends pacer
}

// NewServer makes a Server that passes the updates that it is sent to u. program is the newest
// rules that the replica can run.
func NewServer(u *Updater, program cluster.Rules, limits Limits) *Server {
	return &Server{
		updater: u, socket: u.socket, program: program, timeout: limits.Timeout,
		callers: &connLimiter{limit: limits.Callers}, senders: &connLimiter{limit: limits.Senders},
		checks: make(pacer, 1), sends: make(pacer, 1),
	}
}

// Serve answers one exchange on c, which runs over raw, and closes raw.
func (s *Server) Serve(c io.ReadWriter, raw net.Conn, protocol string) error {
	ctx, end := context.WithTimeout(s.socket.Context(), s.timeout)
	defer end()
	context.AfterFunc(ctx, func() { _ = raw.Close() })
	defer s.callers.add(raw.RemoteAddr(), end)()

	if err := s.answerRequest(ctx, c); err != nil {
		return err
	}
	if protocol == link.ExchangeProtocol {
		if err := writeProgram(c, s.program); err != nil {
			return err
		}
	}
	for taken, room := 0, exchangeBytes; taken < exchangeUpdates; taken++ {
		size, err := readSize(c, room)
		if err != nil {
			return err
		}
		if room -= size; taken == 0 {
			defer s.senders.add(raw.RemoteAddr(), end)()
		}
		update, err := readUpdate(c, size)
		if err != nil {
			return err
		}
		refusal := s.updater.follow(ctx, update, s.checks)
		if ctx.Err() != nil {
			return ctx.Err()
		}
		reply := s.currentReply()
		if refusal != nil && !errors.Is(refusal, membership.ErrOld) {
			reply.Refusal = refusal.Error()
		}
		if err := writeReply(c, reply); err != nil || refusal != nil {
			return err
		}
	}
	return nil
}

func (s *Server) answerRequest(ctx context.Context, c io.ReadWriter) error {
	var caller request
	if err := binary.Read(c, binary.BigEndian, &caller); err != nil {
		return err
	}
	history := s.socket.State().History
	if caller.Cluster != history.Current().ID {
		return errors.Join(link.ErrWrongCluster, binary.Write(c, binary.BigEndian, replyHeader{Foreign: true}))
	}
	reply, size := Reply{Epoch: history.Epoch(), Keys: s.updater.follower.Keys()}, 0
	if reply.Updates, size = updatesAfter(history, caller.Epoch); size > freeReplyBytes {
		if err := s.sends.pass(ctx, func() time.Duration { return time.Duration(size) * time.Second / replyRate }); err != nil {
			return err
		}
	}
	return writeReply(c, reply)
}

func (s *Server) currentReply() Reply {
	return Reply{Epoch: s.socket.State().History.Epoch(), Keys: s.updater.follower.Keys()}
}
