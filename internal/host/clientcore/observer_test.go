package clientcore

import (
	"errors"
	"fmt"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/duobft/duobft/internal/host/transport"
	"github.com/duobft/duobft/internal/protocol/cluster"
	"github.com/duobft/duobft/internal/protocol/membership"
	"github.com/duobft/duobft/internal/protocol/wire"
)

// recorder is an Observer that notes its calls.
type recorder struct {
	mu    sync.Mutex
	calls []string
}

func (r *recorder) note(format string, args ...any) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.calls = append(r.calls, fmt.Sprintf(format, args...))
}

func (r *recorder) Receive(config uint64, member int, m wire.ToClient) {
	r.note("%T %d/%d", m, config, member)
}

func (r *recorder) Follow(history *membership.History) { r.note("follow %d", history.Current().Number) }

func (r *recorder) expect(t *testing.T, want ...string) {
	t.Helper()
	synctest.Wait()
	r.mu.Lock()
	defer r.mu.Unlock()
	if !slices.Equal(r.calls, want) {
		t.Fatalf("the observer got %q; want %q", r.calls, want)
	}
	r.calls = nil
}

// observedEpochs makes an observer's links to configurations 0, 1 and 2. Each has four members, all of
// them connected, whose part the test plays.
func observedEpochs(t *testing.T) (*recorder, []*tunnels) {
	observer := &recorder{}
	lm := &linkManager{ctx: t.Context(), observer: &Client{options: Options{Observer: observer}, closing: make(chan struct{})}}
	var epochs []*tunnels
	for number := range uint64(3) {
		config := &cluster.Config{Number: number, Settings: cluster.Settings{Faults: 1}, Replicas: make([]cluster.Replica, 4)}
		l := newLinks(lm, membership.NewHistory(config))
		var err error
		if l.Client, err = transport.DialReplicas(transport.ClientOptions{Config: &cluster.Config{}}); err != nil {
			t.Fatal(err)
		}
		epochs = append(epochs, newTunnels(l, number == 0))
		for member := range 4 {
			epochs[number].Connected(member)
		}
	}
	return observer, epochs
}

func TestObserverGetsTheOldLinksMessagesFirst(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		observer, epochs := observedEpochs(t)
		old, next := epochs[0], epochs[1]
		go old.handOver(next)
		go next.Receive(0, []wire.ToClient{&wire.Evidence{}})
		old.Disconnected(0, transport.ErrOtherEpoch)
		old.Disconnected(0, errConnecting)
		old.Disconnected(1, transport.ErrOtherEpoch)
		time.Sleep(drainTimeout / 2)
		old.Receive(2, []wire.ToClient{&wire.Notice{}, &wire.Tunnel{}})
		observer.expect(t, "*wire.Tunnel 0/2")

		old.Disconnected(2, transport.ErrOtherEpoch)
		observer.expect(t)
		old.Disconnected(3, transport.ErrOtherEpoch)
		observer.expect(t, "follow 1", "*wire.Evidence 1/0")
	})
}

func TestMembersCannotHoldAnObserverBack(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		observer, epochs := observedEpochs(t)
		go epochs[1].handOver(epochs[2])
		go epochs[0].handOver(epochs[1])
		for member := range 3 {
			epochs[1].Disconnected(member, transport.ErrOtherEpoch)
		}
		time.Sleep(drainTimeout)
		observer.expect(t, "follow 1")
		time.Sleep(stragglerGrace)
		observer.expect(t, "follow 2")
	})
}

func TestClosedObserverIsLeftAlone(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		observer, epochs := observedEpochs(t)
		go epochs[0].handOver(epochs[1])
		go epochs[1].Receive(0, []wire.ToClient{&wire.Tunnel{}})
		synctest.Wait()
		close(epochs[0].manager.observer.closing)
		epochs[0].Receive(0, []wire.ToClient{&wire.Tunnel{}})
		observer.expect(t)
	})
}

func TestObserverDoesNotShareConnections(t *testing.T) {
	if _, err := Open(t.TempDir(), Options{Observer: &recorder{}, Share: &Client{}}); !errors.Is(err, errSharedObserver) {
		t.Fatalf("got %v", err)
	}
}

func TestObserverMakesTheConnectionsThatItShares(t *testing.T) {
	config := &cluster.Config{}
	lm := &linkManager{ctx: t.Context(), clients: map[uint64]*attachment{}}
	for i := range uint64(50) {
		c := &linkHandler{route: wire.Route{Client: [32]byte{byte(i)}, Nonce: i}}
		lm.clients[i] = &attachment{linkHandler: c}
		config.Clients = append(config.Clients, cluster.Client{Name: fmt.Sprint(i), Key: c.route.Client})
	}
	lm.clients[0].options.Observer = &recorder{}
	if host := lm.chooseHost(newLinks(lm, membership.NewHistory(config))); host != lm.clients[0] {
		t.Errorf("client %d was chosen before the observer", host.route.Nonce)
	}
	config.Clients = config.Clients[49:]
	if host := lm.chooseHost(newLinks(lm, membership.NewHistory(config))); host != lm.clients[49] {
		t.Errorf("client %d was chosen, which is not listed", host.route.Nonce)
	}
}
