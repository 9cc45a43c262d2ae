package link

import (
	"sync"
	"sync/atomic"

	"github.com/duobft/duobft/internal/protocol/wire"
)

// Queue holds the encoded messages that wait for one stream. It is safe for concurrent use.
type Queue struct {
	maxBytes int
	// shared, if set, counts the bytes in all the queues of one client key.
	shared *atomic.Int64
	ready  chan struct{}
	// version is the wire version of the stream that a Link has opened. Until then it is the oldest.
	version atomic.Int64

	mu       sync.Mutex
	messages [][]byte
	bytes    int
	closed   bool
}

// NewQueue makes a Queue that holds up to maxBytes. Queues with the same shared counter have a
// common bound too. The counter may be nil.
func NewQueue(maxBytes int, shared *atomic.Int64) *Queue {
	q := &Queue{maxBytes: maxBytes, shared: shared, ready: make(chan struct{}, 1)}
	q.version.Store(wire.OldestVersion)
	return q
}

// Push adds a message, or drops it if there is no room.
func (q *Queue) Push(message []byte) {
	q.mu.Lock()
	defer q.mu.Unlock()
	size := len(message)
	if q.closed || size > wire.MaxMessage || len(q.messages) >= queueMessages || q.bytes+size > q.maxBytes {
		return
	}
	// A process that reads its answers still gets small ones when others with its key have filled the
	// shared bound.
	if q.shared != nil && q.shared.Load()+int64(size) > sharedQueueBytes && q.bytes+size > smallMessage {
		return
	}
	q.messages = append(q.messages, message)
	q.count(size)
	select {
	case q.ready <- struct{}{}:
	default:
	}
}

// Bytes is the size of the messages that wait.
func (q *Queue) Bytes() int {
	q.mu.Lock()
	defer q.mu.Unlock()
	return q.bytes
}

func (q *Queue) count(size int) {
	q.bytes += size
	if q.shared != nil {
		q.shared.Add(int64(size))
	}
}

// take appends a frame's worth of messages to frame.
func (q *Queue) take(frame [][]byte) [][]byte {
	q.mu.Lock()
	defer q.mu.Unlock()
	n, size := 0, 0
	for n < min(len(q.messages), FrameMessages) && (n == 0 || size+len(q.messages[n]) <= frameBytes) {
		size += len(q.messages[n])
		n++
	}
	frame = append(frame, q.messages[:n]...)
	rest := copy(q.messages, q.messages[n:])
	clear(q.messages[rest:])
	q.messages = q.messages[:rest]
	q.count(-size)
	return frame
}

// Close drops what the Queue holds, and everything that is pushed later.
func (q *Queue) Close() {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.closed, q.messages = true, nil
	q.count(-q.bytes)
}
