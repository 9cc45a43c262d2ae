package smartbft

import (
	"errors"
	"log"
	"net"
	"strconv"
	"time"

	"github.com/duobft/duobft/compare/internal/link"
	"github.com/hyperledger/SmartBFT/pkg/consensus"
	"github.com/hyperledger/SmartBFT/pkg/types"
	"github.com/hyperledger/SmartBFT/pkg/wal"
	"github.com/hyperledger/SmartBFT/smartbftprotos"
	"google.golang.org/protobuf/proto"
)

// A frame between replicas is the sender, one of these kinds, and the body.
const (
	kindConsensus = iota
	kindCommand
)

func tuned(id uint64) types.Configuration {
	config := types.DefaultConfig
	config.SelfID = id
	config.RequestBatchMaxCount = 1000
	config.RequestBatchMaxInterval = 2 * time.Millisecond
	config.RequestPoolSize = 4000
	config.IncomingMessageBufferSize = 1000
	config.LeaderRotation, config.DecisionsPerLeader = false, 0
	return config
}

// Serve runs a replica, with the arguments that Start gave it, until it fails.
func Serve(args []string) error {
	if len(args) != 4+replicas {
		return errors.New("want an index, a mode, a directory, a client address and the replicas' addresses")
	}
	index, err := strconv.Atoi(args[0])
	if err != nil || index < 0 || index >= replicas {
		return errors.New("the index is not that of a replica")
	}
	a, dir, front, peers := newApp(index, Mode(args[1])), args[2], args[3], args[4:]
	listener, err := net.Listen("tcp", peers[index])
	if err != nil {
		return err
	}
	journal, err := wal.Create(logger{}, dir, wal.DefaultOptions())
	if err != nil {
		return err
	}
	engine := &consensus.Consensus{
		Config: tuned(a.id), Comm: dialAll(a.id, peers), WAL: journal, Logger: logger{},
		Application: a, Assembler: a, Signer: a, Verifier: a, MembershipNotifier: a, RequestInspector: a, Synchronizer: a,
		Metadata:  &smartbftprotos.ViewMetadata{},
		Scheduler: time.Tick(time.Second), ViewChangerTicker: time.Tick(time.Second),
	}
	if err := engine.Start(); err != nil {
		return err
	}
	failed := make(chan error, 2)
	go func() { failed <- link.Serve(listener, func(conn *link.Conn) { receive(conn, a, engine) }) }()
	go func() { failed <- a.front.Serve(front, name, engine.SubmitRequest) }()
	return <-failed
}

func receive(conn *link.Conn, a *app, engine *consensus.Consensus) {
	for {
		frame, err := conn.Receive()
		if err != nil || len(frame) < 2 {
			return
		}
		sender, kind, body := uint64(frame[0]), frame[1], frame[2:]
		if kind == kindCommand {
			engine.HandleRequest(sender, body)
			continue
		}
		m := new(smartbftprotos.Message)
		if proto.Unmarshal(body, m) != nil {
			return
		}
		a.awaitTurn(max(m.GetPrePrepare().GetSeq(), m.GetPrepare().GetSeq(), m.GetCommit().GetSeq()))
		engine.HandleMessage(sender, m)
	}
}

type transport struct {
	self  byte
	ids   []uint64
	conns map[uint64]*link.Conn
}

// dialAll waits for every replica to listen. The parent process limits the wait.
func dialAll(self uint64, peers []string) *transport {
	t := &transport{self: byte(self), conns: map[uint64]*link.Conn{}}
	for i, address := range peers {
		id := uint64(i + 1)
		conn, err := link.Dial(address)
		for ; err != nil; conn, err = link.Dial(address) {
			time.Sleep(10 * time.Millisecond)
		}
		t.ids, t.conns[id] = append(t.ids, id), conn
	}
	return t
}

func (t *transport) Nodes() []uint64 { return t.ids }

func (t *transport) SendConsensus(to uint64, m *smartbftprotos.Message) {
	frame, err := proto.MarshalOptions{}.MarshalAppend([]byte{t.self, kindConsensus}, m)
	if err != nil {
		log.Fatal(err)
	}
	t.conns[to].Send(frame)
}

func (t *transport) SendTransaction(to uint64, command []byte) {
	t.conns[to].Send(append([]byte{t.self, kindCommand}, command...))
}

// logger spends nothing on the messages of a healthy run.
type logger struct{}

func (logger) Debugf(string, ...any)             {}
func (logger) Infof(string, ...any)              {}
func (logger) Warnf(format string, args ...any)  { log.Printf(format, args...) }
func (logger) Errorf(format string, args ...any) { log.Printf(format, args...) }
func (logger) Panicf(format string, args ...any) { log.Panicf(format, args...) }
