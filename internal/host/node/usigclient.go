package node

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/duobft/duobft/internal/host/usig/remote"
	"github.com/duobft/duobft/internal/protocol/crypt"
	"github.com/duobft/duobft/internal/protocol/usig"
)

// statusTimeout is how long a position waits for the USIG's status before it goes out unsigned.
const statusTimeout = 100 * time.Millisecond

// usigClient carries a core's batches of requests and of nonces to the USIG daemon that has its key,
// and brings the answers back. A core has one batch of each kind out at a time.
type usigClient struct {
	key  crypt.PublicKey
	keys *keyring
	// asks gets a batch only after the sync that the batch depends on.
	asks <-chan []usig.Request
	in   *inbox
	// changed is signalled when a daemon has connected or gone.
	changed chan struct{}
	conn    *remote.Conn
	took    prometheus.Observer
}

func (c *usigClient) run(ctx context.Context) error {
	for {
		select {
		case <-ctx.Done():
			return nil
		case batch := <-c.asks:
			if err := c.attest(ctx, batch); err != nil {
				return err
			}
		}
	}
}

// attest repeats a batch until it is answered. That is safe, because a daemon that has already run
// the batch gives the same answers.
func (c *usigClient) attest(ctx context.Context, batch []usig.Request) error {
	for c.connect(ctx) {
		began := time.Now()
		answers, err := c.conn.Attest(ctx, batch)
		switch {
		case err == nil:
			c.took.Observe(time.Since(began).Seconds())
			c.in.attested <- answers
			signal(c.in.wake)
			return nil
		case errors.Is(err, usig.ErrRefused):
			return fmt.Errorf("the USIG with key %s has signed further than this replica's store remembers: %w; "+
				"the store may be an older copy, or another replica may use that USIG; "+
				"leave this replica stopped, and replace it with `duobft member replace`", c.key, err)
		}
		c.conn = nil // the error has ended it
	}
	return nil
}

// connect waits for a link to the daemon. It returns false if ctx has ended.
func (c *usigClient) connect(ctx context.Context) bool {
	for c.conn == nil && ctx.Err() == nil {
		if c.conn = c.find(); c.conn == nil {
			select {
			case <-ctx.Done():
			case <-c.changed:
			}
		}
	}
	return ctx.Err() == nil
}

// find returns the link to the daemon, or nil while it is down.
func (c *usigClient) find() *remote.Conn {
	return c.keys.find(func(h remote.Hello) bool { return h.Key == c.key })
}

// runStatuses answers every batch of nonces, with nil if the daemon is down, slow or too old. It runs
// beside run, and unlike it never tries again: a reader can do without a status, but not wait for it.
func (c *usigClient) runStatuses(ctx context.Context, batches <-chan []crypt.Digest, chains int, log *slog.Logger) {
	for warned := false; ; {
		select {
		case <-ctx.Done():
			return
		case nonces := <-batches:
			statuses, err := c.statuses(ctx, nonces, chains)
			if errors.Is(err, remote.ErrNoStatus) && !warned {
				warned = true
				log.Warn("the USIG daemon is too old to vouch for reads, so they may go through the log while any replica is down; start a newer duobft-usig on its directory")
			}
			_ = c.in.call(ctx, func(m member) { m.Statuses(statuses) }) // fails only once ctx has ended
		}
	}
}

func (c *usigClient) statuses(ctx context.Context, nonces []crypt.Digest, chains int) ([]usig.Status, error) {
	conn := c.find()
	if conn == nil {
		return nil, errors.New("the USIG is down")
	}
	ctx, cancel := context.WithTimeout(ctx, statusTimeout)
	defer cancel()
	return conn.Statuses(ctx, nonces, chains)
}
