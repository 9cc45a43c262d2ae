package clientcore

import (
	"fmt"
	"time"

	"github.com/duobft/duobft/internal/protocol/caller"
)

// loop signs and sends, runs the timers and delivers answers. The commands and queries that arrive
// while it is busy share its next message.
func (c *Client) loop() {
	defer close(c.loopDone)
	for {
		expired := false
		select {
		case <-c.closing:
			return
		case <-c.wake:
		case <-c.timer.C:
			expired = true
		}
		c.sendMu.Lock()
		c.mu.Lock()
		if expired {
			c.timerDue = caller.Never
		}
		c.flush()
	}
}

// sendSoon leaves what has just been submitted to the loop. While goroutines are waking up, the last
// of them wakes the loop. c.mu is held.
func (c *Client) sendSoon() {
	if c.unsent = true; c.waking == 0 {
		signal(c.wake)
	}
}

// flushAndUnlock does the loop's work on this goroutine, which saves waking another. It leaves the
// work to the loop if that is busy, or is gathering a batch. It releases c.mu.
func (c *Client) flushAndUnlock() {
	if !c.unsent && c.sendMu.TryLock() {
		c.flush()
		return
	}
	c.mu.Unlock()
	signal(c.wake)
}

// flush carries out the caller's output. It is called with c.sendMu and c.mu, and releases both.
func (c *Client) flush() {
	defer c.sendMu.Unlock()
	c.tick()
	out := c.caller.Drain()
	c.unsent = false
	for i := range out.Events {
		c.deliver(&out.Events[i])
	}
	for i := range out.Answers {
		c.deliverAnswer(&out.Answers[i])
	}
	for _, id := range out.Ready {
		if s := c.subscriptions[id]; s != nil {
			signal(s.ready)
		}
	}
	c.offerRoom()
	// A timer that fires early costs less than one that is moved for every query.
	if next := c.caller.NextTick(); next < c.timerDue {
		c.timerDue = next
		c.timer.Reset(next - time.Since(c.origin))
	}
	send := c.send
	c.mu.Unlock()

	for _, m := range out.Own {
		c.options.Node.Submit(m)
	}
	for _, s := range out.Sends {
		send(s.To, s.Message)
	}
}

func (c *Client) tick() { c.caller.Tick(time.Since(c.origin)) }

func (c *Client) deliver(e *caller.Event) {
	c.alarm = c.alarm || e.Alarm
	call := c.calls[e.Sequence]
	if call == nil {
		return // abandoned since the event was made
	}
	result := resultOf(&e.Result)
	if !e.Final {
		c.settleCall(call, &call.early, result)
		return
	}
	if e.Undone {
		if call.earlyReturned {
			result = Result{Err: c.undone(call, result)}
		}
		call.early.Result = result // a later Wait must not return the undone answer
	}
	if e.Receipt != nil {
		call.proof = new(*e)
	}
	c.finish(call, result)
}

func (c *Client) undone(call *Call, final Result) error {
	if c.options.Undone == nil {
		return errUndone
	}
	return c.options.Undone(call.command, call.early.Result, final)
}

// fail ends every call, query and subscription, and refuses new ones until c.failure is cleared. c.mu is held.
func (c *Client) fail(cause error) {
	c.failure = cause
	for id, q := range c.queries {
		c.caller.AbandonQuery(id)
		c.settle(&q.answer, Result{Err: cause})
	}
	clear(c.queries)
	for _, s := range c.subscriptions {
		c.unsubscribe(s, cause)
	}
	if c.reached {
		cause = fmt.Errorf("%w; %w", cause, ErrOutcomeUnknown)
	}
	for sequence, call := range c.calls {
		c.caller.Abandon(sequence)
		c.finish(call, Result{Err: cause})
	}
	c.offerRoom()
}
