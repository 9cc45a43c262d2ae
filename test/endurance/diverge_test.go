//go:build processes || endurance

package endurance

import (
	"bytes"
	"context"
	"net"
	"strconv"
	"strings"
	"sync"
	"testing"

	"github.com/duobft/duobft/internal/host/clusterdir"
	"github.com/duobft/duobft/internal/host/node"
	"github.com/duobft/duobft/internal/host/pebblestore"
	"github.com/duobft/duobft/internal/protocol/state"
	"github.com/duobft/duobft/internal/protocol/storage"
	"github.com/duobft/duobft/test/proctest"
)

const differs = "state differs from the quorum's"

// pastCheckpoint is a value whose write leads to a checkpoint.
var pastCheckpoint = make([]byte, 64<<10)

func openStore(t *testing.T, c *proctest.Cluster) *pebblestore.Store {
	config, err := clusterdir.LoadConfig(c.ReplicaDir(victim))
	must(t, err)
	store, err := pebblestore.Open(pebblestore.Options{Dir: dataDir(c, victim), Cluster: config.ID, Replica: victim})
	must(t, err)
	return store
}

func TestChangedValueIsRepaired(t *testing.T) {
	t.Parallel()
	c := proctest.Start(t, 4, "--checkpoint-bytes", "65536")
	user := connect(t, c.ClientDir())
	must(t, put(user, "key", []byte("genuine")))
	c.Converge(c.All()...)
	c.Stop(victim)

	store := openStore(t, c)
	var forgery storage.Batch
	must(t, store.Scan([]byte{storage.StatePrefix}, []byte{storage.StatePrefix + 1}, func(key, value []byte) bool {
		if bytes.Contains(value, []byte("genuine")) {
			forgery.Set(bytes.Clone(key), bytes.ReplaceAll(value, []byte("genuine"), []byte("altered")))
		}
		return true
	}))
	must(t, store.Apply(&forgery))
	must(t, store.Close())

	c.Start(victim)
	must(t, put(user, "key", pastCheckpoint))
	c.Replicas[victim].WaitFor(t, differs)
	c.Replicas[victim].WaitFor(t, "installed a snapshot")
	c.Converge(c.All()...)
}

// heldConn writes nothing while its gate is locked.
type heldConn struct {
	net.Conn
	gate *sync.Mutex
}

func (c heldConn) Write(data []byte) (int, error) {
	c.gate.Lock()
	defer c.gate.Unlock()
	return c.Conn.Write(data)
}

func TestDifferentApplicationFallsSilentAndIsRepaired(t *testing.T) {
	t.Parallel()
	c := proctest.Init(t, 4, "--checkpoint-bytes", "65536", "--clients", "client,probe")
	c.Start(0, 1, 2)
	var gate sync.Mutex
	e := embed(t, c, node.Options{
		App: func(tx *state.Tx, command []byte) ([]byte, error) {
			if bytes.Contains(command, []byte("quirk")) {
				tx.Set([]byte("stray"), []byte("write"))
			}
			return kvApp(tx, command)
		},
		Dial: func(ctx context.Context, address string) (net.Conn, error) {
			conn, err := new(net.Dialer).DialContext(ctx, "tcp", address)
			return heldConn{conn, &gate}, err
		},
	})
	user, probe := connect(t, c.ClientDir()), newSource(t, c.ClientDir()+"-probe")
	for id := range victim {
		proctest.Eventually(t, "a link to the victim", func() bool {
			return strings.Contains(c.Replicas[id].Log(), `"connected to peer" replica=`+strconv.Itoa(id)+" peer=3")
		})
	}
	must(t, put(user, "key", nil))
	c.Converge(c.All()...)

	// The victim hears its peers, but cannot yet ask them for a snapshot.
	gate.Lock()
	release := sync.OnceFunc(gate.Unlock)
	defer release()
	must(t, put(user, "quirk", pastCheckpoint))
	e.await(t, differs)
	must(t, probe.send(1, c.All()...))
	for id := range victim {
		proctest.Eventually(t, "the others to answer", func() bool { return probe.final[id].Load() > 0 })
	}
	if text := c.Run("status").OK(t); !strings.Contains(text, "Replica 3's "+differs) {
		t.Errorf("status says:\n%s", text)
	}
	if text := c.Run("status", "--json").OK(t); strings.Count(text, `"repairing":true`) != 1 {
		t.Errorf("status says:\n%s", text)
	}
	if probe.answered[victim].Load() > 0 {
		t.Error("the victim answered from a state that it knows is wrong")
	}

	release()
	e.await(t, "installed a snapshot")
	c.Converge(c.All()...)
	must(t, probe.send(1, 0))
	proctest.Eventually(t, "the victim to answer again", func() bool { return probe.final[victim].Load() > 0 })
}
