package remote

import (
	"context"
	"crypto/tls"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"sync"
	"time"

	"github.com/duobft/duobft/internal/protocol/crypt"
	"github.com/duobft/duobft/internal/protocol/usig"
)

// Daemon is a USIG, and the one replica that it serves.
type Daemon struct {
	Key       crypt.Seed
	LinkKey   crypt.PublicKey
	ReplicaID int
	// Cluster may be zero. The daemon then binds itself to the first cluster that the replica names.
	Cluster crypt.Digest
	Quote   []byte
	// State is what Save was last given, or empty for a new USIG.
	State []byte
	// Save makes the cluster id and the counters durable before it returns.
	// If it is nil, they live in memory only.
	Save func(cluster crypt.Digest, state []byte) error
	// Log may be nil.
	Log *slog.Logger
}

var errSuperseded = errors.New("a newer connection has taken over")

// acceptPause follows a failure to accept, such as a lack of file descriptors.
const acceptPause = 50 * time.Millisecond

type server struct {
	Daemon
	tls     *tls.Config
	pending connLimiter
	cancel  context.CancelFunc

	mu       sync.Mutex // held while a batch runs, and while a connection takes over
	counter  *usig.Counter
	answered map[usig.Request]usig.Statement // the last batch that reached the counter
	current  net.Conn
	serial   uint64 // current's place in the order of arrival
	failure  error
}

// Serve answers the replica until ctx ends, which is no error, or a Save fails.
// It closes the listener and every connection before it returns.
func (d Daemon) Serve(ctx context.Context, listener net.Listener) (err error) {
	defer func() { _ = listener.Close() }()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	s := &server{Daemon: d, cancel: cancel}
	if s.Log == nil {
		s.Log = slog.New(slog.DiscardHandler)
	}
	if s.tls, err = newTLS(d.Key); err != nil {
		return err
	}
	if err := s.startCounter(); err != nil {
		return err
	}
	context.AfterFunc(ctx, func() { _ = listener.Close() })
	var handlers sync.WaitGroup
	for serial := uint64(1); ctx.Err() == nil; serial++ {
		conn, err := listener.Accept()
		switch {
		case errors.Is(err, net.ErrClosed):
			cancel()
		case err != nil:
			s.Log.Warn("accepting failed", "error", err)
			time.Sleep(acceptPause)
		default:
			s.pending.add(conn)
			handlers.Go(func() {
				defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
				s.handle(conn, serial)
				s.pending.remove(conn)
				_ = conn.Close()
			})
		}
	}
	handlers.Wait()
	return s.failure
}

func (s *server) startCounter() (err error) {
	s.counter, err = usig.NewCounter(s.Cluster, crypt.NewSigner(s.Key), s.State, s.save)
	return err
}

// save stops the daemon if it fails, because nobody then knows what the disk holds.
func (s *server) save(state []byte) error {
	if s.Save != nil && s.failure == nil {
		if s.failure = s.Save(s.Cluster, state); s.failure != nil {
			s.cancel()
		}
	}
	return s.failure
}

// handle serves one connection. It logs nothing about callers without the link key, who could
// otherwise fill the log.
func (s *server) handle(conn net.Conn, serial uint64) {
	_ = conn.SetDeadline(time.Now().Add(handshakeTimeout)) // fails only once conn is closed
	link := tls.Server(conn, s.tls)
	key, err := peerKey(link)
	if err != nil {
		return
	}
	purpose, identity, err := readFrame(link, identitySize)
	switch {
	case key != s.LinkKey:
		err = fmt.Errorf("it serves another link key than %v: check the address, and the daemon's --link-key", key)
	case err != nil:
	case len(identity) != identitySize || purpose != kindDial && purpose != kindDescribe:
		err = errMalformed
	default:
		err = s.checkIDs(crypt.Digest(identity), binary.BigEndian.Uint64(identity[32:]), purpose == kindDescribe)
	}
	if err != nil {
		_, _ = link.Write(frameOf(kindRejected, []byte(err.Error())))
		return
	}
	if purpose == kindDescribe {
		_, _ = link.Write(frameOf(kindAccepted, s.Quote))
		return
	}
	if !s.takeOver(conn, serial) {
		return
	}
	s.pending.remove(conn)
	_ = conn.SetDeadline(time.Time{})
	s.Log.Info("replica connected")
	s.Log.Info("replica disconnected", "reason", s.serveBatches(link, serial))
}

func (s *server) checkIDs(cluster crypt.Digest, replicaID uint64, describing bool) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	switch {
	case s.failure != nil:
		return s.failure
	case replicaID != uint64(s.ReplicaID):
		return fmt.Errorf("it serves replica %d, not replica %d: check the address", s.ReplicaID, replicaID)
	case cluster == crypt.Digest{} && describing:
		return nil // a cluster has no id until it has been assembled from the descriptions
	case cluster == crypt.Digest{}:
		return errors.New("the greeting names no cluster")
	case s.Cluster == crypt.Digest{}:
		s.Cluster = cluster
		if err := s.save(s.State); err != nil {
			return err
		}
		s.Log.Info("bound", "cluster", cluster.String())
		return s.startCounter()
	case cluster != s.Cluster:
		return fmt.Errorf("it serves cluster %v, not cluster %v: check the address and the cluster file", s.Cluster, cluster)
	}
	return nil
}

// takeOver makes conn the only connection whose batches run, once any running batch has ended. A
// late batch on an older connection would replace the remembered answers, which a restarted replica
// needs.
func (s *server) takeOver(conn net.Conn, serial uint64) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if serial < s.serial {
		return false
	}
	if s.current != nil {
		_ = s.current.Close()
	}
	s.current, s.serial = conn, serial
	return true
}

func (s *server) serveBatches(link io.ReadWriter, serial uint64) error {
	for out := frameOf(kindAccepted, s.Quote); ; {
		if _, err := link.Write(out); err != nil {
			return err
		}
		k, body, err := readFrame(link, requestSize*usig.MaxBatch)
		if err != nil {
			return err
		}
		switch k {
		case kindBatch:
			out, err = s.answerBatch(body, serial)
		case kindNonces:
			out, err = s.answerNonces(body)
		default:
			err = errMalformed
		}
		if err != nil {
			return err
		}
	}
}

func (s *server) answerBatch(body []byte, serial uint64) ([]byte, error) {
	batch, err := decodeBatch(body)
	if err != nil {
		return nil, err
	}
	answers, err := s.attest(batch, serial)
	if errors.Is(err, usig.ErrRefused) {
		s.Log.Warn("batch refused", "error", err)
		return frameOf(kindRefused, []byte(err.Error())), nil
	}
	return encodeAnswers(answers), err
}

func (s *server) attest(batch []usig.Request, serial uint64) ([]usig.Statement, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if serial != s.serial {
		return nil, errSuperseded
	}
	if answers, ok := s.repeat(batch); ok {
		return answers, nil
	}
	answers, err := s.counter.Attest(batch)
	if err != nil {
		return nil, err
	}
	s.answered = make(map[usig.Request]usig.Statement, len(batch))
	for i, request := range batch {
		s.answered[request] = answers[i]
	}
	return answers, nil
}

// repeat answers all or part of the last batch again from memory. The counters do not move.
func (s *server) repeat(batch []usig.Request) (answers []usig.Statement, ok bool) {
	for _, request := range batch {
		answer, ok := s.answered[request]
		if !ok {
			return nil, false
		}
		answers = append(answers, answer)
	}
	return answers, true
}
