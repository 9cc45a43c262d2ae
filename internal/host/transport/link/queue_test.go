package link

import (
	"context"
	"sync/atomic"
	"testing"
)

func TestQueueCoalescesAndIsBounded(t *testing.T) {
	var shared atomic.Int64
	q := NewQueue(QueueBytes, &shared)
	for range queueMessages + 10 {
		q.Push([]byte{1})
	}
	for range queueMessages / FrameMessages {
		if n := len(q.take(nil)); n != FrameMessages {
			t.Fatalf("a frame has %d messages", n)
		}
	}
	if n := len(q.take(nil)); n != 0 {
		t.Fatalf("%d messages were kept beyond the limit", n)
	}

	large := make([]byte, 2*frameBytes)
	queues := []*Queue{q, NewQueue(QueueBytes, &shared), NewQueue(QueueBytes, &shared)}
	for _, q := range queues {
		for range 100 {
			q.Push(large)
		}
	}
	if q.bytes != QueueBytes || shared.Load() != sharedQueueBytes || len(q.take(nil)) != 1 {
		t.Fatalf("a queue holds %d bytes, and its key %d", q.bytes, shared.Load())
	}
	for _, q := range queues {
		q.Close()
		q.Push(large)
	}
	if shared.Load() != 0 {
		t.Fatalf("closed queues hold %d bytes", shared.Load())
	}
}

func TestOnlyAReplicaThatMovesOnFinishesItsStreams(t *testing.T) {
	open, stop := context.WithCancel(t.Context())
	defer stop()
	moved, stopped := NewQueue(QueueBytes, nil), NewQueue(QueueBytes, nil)
	moved.finish(Lifetime{Open: open})
	stop()
	stopped.finish(Lifetime{Open: open})
	if m, s := len(moved.take(nil)), len(stopped.take(nil)); m != 1 || s != 0 {
		t.Fatalf("%d last messages after a move, and %d after a stop", m, s)
	}
}
