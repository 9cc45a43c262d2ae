//go:build processes || endurance

package endurance

import (
	"bytes"
	"context"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/duobft/duobft"
	"github.com/duobft/duobft/client"
	"github.com/duobft/duobft/internal/host/clusterdir"
	"github.com/duobft/duobft/internal/host/node"
	"github.com/duobft/duobft/internal/host/transport"
	"github.com/duobft/duobft/internal/kvstore/kvop"
	"github.com/duobft/duobft/internal/protocol/crypt"
	"github.com/duobft/duobft/internal/protocol/state"
	"github.com/duobft/duobft/internal/protocol/wire"
	"github.com/duobft/duobft/kv"
	"github.com/duobft/duobft/test/proctest"
)

// victim is the replica that things happen to. It is a backup.
const victim = 3

func TestMain(m *testing.M) { os.Exit(proctest.Main(m)) }

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func dataDir(c *proctest.Cluster, id int) string {
	return filepath.Join(c.ReplicaDir(id), clusterdir.DataDir)
}

func connect(t *testing.T, dir string) *client.Client {
	c, err := client.Open(dir)
	must(t, err)
	t.Cleanup(func() { _ = c.Close() })
	return c
}

func put(c *client.Client, key string, value []byte) error {
	ctx, cancel := context.WithTimeout(context.Background(), proctest.Patience)
	defer cancel()
	_, err := kv.New(c).Put(ctx, key, value)
	return err
}

// embedded is the victim run inside the test, where its disk, network and application can be swapped.
type embedded struct {
	*node.Node
	mu  sync.Mutex
	log bytes.Buffer
}

func kvApp(tx *state.Tx, command []byte) ([]byte, error) { return kv.App((*duobft.Tx)(tx), command) }

func embed(t *testing.T, c *proctest.Cluster, o node.Options) *embedded {
	e := &embedded{}
	var err error
	o.Replica, err = clusterdir.LoadReplica(c.ReplicaDir(victim))
	must(t, err)
	o.Log = slog.New(slog.NewTextHandler(e, nil))
	e.Node, err = node.Start(o)
	must(t, err)
	t.Cleanup(func() {
		_ = e.Stop()
		t.Logf("the victim's log:\n%s", e.text())
	})
	return e
}

func (e *embedded) Write(line []byte) (int, error) {
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.log.Write(line)
}

func (e *embedded) text() string {
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.log.String()
}

func (e *embedded) await(t *testing.T, phrase string) {
	t.Helper()
	proctest.Eventually(t, "the log to say "+phrase, func() bool { return strings.Contains(e.text(), phrase) })
}

// source is a client that neither waits nor retries, and counts what each replica says.
type source struct {
	links *transport.Client
	dir   *clusterdir.Client
	next  uint64
	// These count commands, but for refused, which counts requests.
	sent                     atomic.Int64
	final, answered, refused [4]atomic.Int64
	attached                 [4]atomic.Bool
}

func newSource(t *testing.T, dir string) *source {
	s := &source{}
	var err error
	s.dir, err = clusterdir.LoadClient(dir)
	must(t, err)
	s.links, err = transport.DialReplicas(transport.ClientOptions{Config: s.dir.Config, Key: s.dir.Key, Nonce: 1, Handler: s})
	must(t, err)
	t.Cleanup(s.links.Close)
	for id := range s.attached {
		proctest.Eventually(t, "a connection", s.attached[id].Load)
	}
	return s
}

func (*source) Connected(int)           {}
func (*source) Disconnected(int, error) {}

func (s *source) Receive(from int, messages []wire.ToClient) {
	for _, message := range messages {
		switch m := message.(type) {
		case *wire.Notice:
			s.attached[from].Store(true)
		case *wire.Busy:
			s.refused[from].Add(1)
		case *wire.Reply:
			s.answered[from].Add(int64(len(m.Results)))
			for _, result := range m.Results {
				if m.Level == wire.Final && result.Outcome == wire.OK {
					s.final[from].Add(1)
				}
			}
		}
	}
}

// send sends one request of so many small writes to these replicas.
func (s *source) send(count int, to ...int) error {
	body := kvop.Txn{Then: []kvop.Op{{Kind: kvop.Put, Key: s.dir.Name, Value: []byte("value")}}}.Encode()
	fields := wire.RequestFields{Session: wire.Session{Nonce: 1}, Done: s.next, First: s.next, Commands: make([]wire.Command, count)}
	for i := range fields.Commands {
		fields.Commands[i].Body = body
	}
	request, err := wire.SignRequest(s.dir.Config.ID, crypt.NewSigner(s.dir.Key), fields)
	if err != nil {
		return err
	}
	s.next += uint64(count)
	s.sent.Add(int64(count))
	for _, id := range to {
		s.links.Send(id, request)
	}
	return nil
}
