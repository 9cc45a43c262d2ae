package clientcore

import (
	"errors"
	"fmt"

	"github.com/duobft/duobft/internal/host/transport"
	"github.com/duobft/duobft/internal/protocol/cluster"
	"github.com/duobft/duobft/internal/protocol/wire"
)

// linkHandler is a Client as its connections see it. The separate type keeps the transport's
// callbacks out of Client's exported methods.
type linkHandler Client

func (h *linkHandler) Connected(replica int) {
	c := (*Client)(h)
	c.mu.Lock()
	defer c.mu.Unlock()
	c.tick()
	c.caller.Connected(replica)
	c.reached = true
	c.setDown(replica, nil)
}

func (h *linkHandler) Disconnected(replica int, err error) {
	c := (*Client)(h)
	c.mu.Lock()
	defer c.mu.Unlock()
	c.tick()
	c.caller.Disconnected(replica)
	if err == nil {
		err = errConnecting
	}
	c.setDown(replica, err)
}

func (h *linkHandler) Receive(replica int, messages []wire.ToClient) {
	c := (*Client)(h)
	c.mu.Lock()
	c.tick()
	for _, m := range messages {
		c.caller.Receive(replica, m)
	}
	// Most replies settle nothing. Waking the loop for them would make it send less at a time.
	if c.unsent && !c.caller.HasOutput() {
		c.mu.Unlock()
		return
	}
	c.flushAndUnlock()
}

// setDown records why a replica is not connected, or nil if it is. c.mu is held.
func (c *Client) setDown(replica int, err error) {
	c.down[replica] = err
	signal(c.wake)
	if errors.Is(c.failure, ErrClosed) {
		return
	}
	c.failure = nil
	if refusal := refusalIn(c.caller.Config, c.down); refusal != nil {
		c.fail(refusal)
	}
}

// refusalIn returns an error if f+1 replicas have refused the client. Fewer could all be faulty.
func refusalIn(config *cluster.Config, down []error) error {
	var addresses []string
	for i, err := range down {
		if errors.Is(err, transport.ErrWrongCluster) {
			addresses = append(addresses, config.Replicas[i].Address)
		}
	}
	if len(addresses) < config.Witnesses() {
		return nil
	}
	return fmt.Errorf("%w: the replicas at %v belong to another cluster, or do not list this client's key; "+
		"use a client directory that was made with theirs", ErrNotAuthorized, addresses)
}

// follow moves the client to a new set of links, none of which is up yet.
func (h *linkHandler) follow(config *cluster.Config, name string, send func(replica int, m wire.ToReplica)) {
	c := (*Client)(h)
	c.mu.Lock()
	defer c.mu.Unlock()
	c.tick()
	c.caller.Follow(config)
	c.name, c.send, c.alarm, c.down = name, send, c.caller.Alarm(), make([]error, config.N())
	for replica := range c.down {
		c.setDown(replica, errConnecting)
	}
}

// reject fails all that the client has in flight, because the configuration does not list its key.
func (h *linkHandler) reject(cause error) {
	c := (*Client)(h)
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.failure == nil {
		c.fail(cause)
	}
}
