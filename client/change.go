package client

import (
	"bytes"
	"context"
	"errors"
	"fmt"

	"github.com/duobft/duobft/internal/clienthook"
	"github.com/duobft/duobft/internal/cluster"
	"github.com/duobft/duobft/internal/membership"
	"github.com/duobft/duobft/internal/wire"
)

func init() {
	clienthook.Change = func(ctx context.Context, c any, motion []byte) error { return c.(*Client).change(ctx, motion) }
	clienthook.History = func(c any) *membership.History { return c.(*Client).hub.current().history }
	clienthook.Refresh = func(ctx context.Context, c any) { c.(*Client).hub.refresh(ctx) }
}

// change submits a motion, and waits until it is refused or followed. The handover
// is proof enough: the new members may be slow to answer, or may not list this client.
func (c *Client) change(ctx context.Context, encoded []byte) error {
	motion, err := membership.DecodeMotion(encoded)
	switch {
	case err != nil:
		return fmt.Errorf("the change cannot be read: %w", err)
	case motion.Next == nil:
		return errors.New("a recovery order is not a command: it goes straight to the replicas")
	}
	waiting, stop := context.WithCancel(ctx)
	defer stop()
	followed := make(chan bool, 1)
	if c.hub.current().config.Number < motion.Next.Number {
		go func() {
			inForce := c.hub.await(waiting, motion.Next)
			if followed <- inForce; inForce {
				stop()
			}
		}()
	} else {
		followed <- false // the replicas will say why it is too late
	}
	if _, _, err = c.do(waiting, wire.Command{System: true, Body: encoded}, Strongest); err != nil {
		stop()
	}
	inForce := <-followed
	_, declined := errors.AsType[*AppError](err)
	switch {
	case inForce && !declined:
		return nil
	case err != nil:
		return err
	}
	return fmt.Errorf("the change was accepted, but no replica has shown configuration %d yet, so %w: see `duobft status`", motion.Next.Number, ErrOutcomeUnknown)
}

// await waits for the configuration with next's number, and reports whether it is next.
func (h *hub) await(ctx context.Context, next *cluster.Config) bool {
	for l := h.current(); l.config.Number < next.Number && ctx.Err() == nil && h.ctx.Err() == nil; l = h.current() {
		select {
		case <-l.ctx.Done():
		case <-ctx.Done():
		}
	}
	h.moving.Lock() // so that it has been saved
	defer h.moving.Unlock()
	handover, err := membership.DecodeHandover(h.links.history.After(membership.Stand{Config: next.Number - 1}))
	if err != nil {
		return false
	}
	handover.Next.Genesis = next.Genesis
	return bytes.Equal(handover.Next.Encode(), next.Encode())
}
