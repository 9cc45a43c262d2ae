// Package link is the plain TCP transport of the peers that are libraries:
// frames between replicas, and numbered commands from clients.
package link

import (
	"bufio"
	"encoding/binary"
	"fmt"
	"io"
	"net"
	"sync"
)

const (
	maxFrame    = 16 << 20
	queueFrames = 4096
	bufferBytes = 64 << 10
)

// Conn carries frames. Those that are sent together share a system call.
type Conn struct {
	socket net.Conn
	reader *bufio.Reader
	queue  chan []byte
	closed chan struct{}
	once   sync.Once
}

func newConn(socket net.Conn) *Conn {
	c := &Conn{
		socket: socket,
		reader: bufio.NewReaderSize(socket, bufferBytes),
		queue:  make(chan []byte, queueFrames),
		closed: make(chan struct{}),
	}
	go c.write()
	return c
}

// Dial connects to a Serve.
func Dial(address string) (*Conn, error) {
	socket, err := net.Dial("tcp", address)
	if err != nil {
		return nil, err
	}
	return newConn(socket), nil
}

// Serve runs handle for each connection, until the listener fails.
func Serve(listener net.Listener, handle func(*Conn)) error {
	for {
		socket, err := listener.Accept()
		if err != nil {
			return err
		}
		go func() {
			conn := newConn(socket)
			defer conn.Close()
			handle(conn)
		}()
	}
}

// Send queues a frame, which must not change afterwards. It waits while the queue is full.
func (c *Conn) Send(frame []byte) {
	select {
	case c.queue <- frame:
	case <-c.closed:
	}
}

func (c *Conn) write() {
	defer c.Close()
	writer := bufio.NewWriterSize(c.socket, bufferBytes)
	for {
		select {
		case frame := <-c.queue:
			// The writer keeps its first error for Flush.
			_, _ = writer.Write(binary.BigEndian.AppendUint32(writer.AvailableBuffer(), uint32(len(frame))))
			_, _ = writer.Write(frame)
			if len(c.queue) == 0 && writer.Flush() != nil {
				return
			}
		case <-c.closed:
			return
		}
	}
}

// Receive waits for the next frame.
func (c *Conn) Receive() ([]byte, error) {
	var header [4]byte
	if _, err := io.ReadFull(c.reader, header[:]); err != nil {
		return nil, err
	}
	size := binary.BigEndian.Uint32(header[:])
	if size > maxFrame {
		return nil, fmt.Errorf("a frame of %d bytes is over the limit of %d", size, maxFrame)
	}
	frame := make([]byte, size)
	_, err := io.ReadFull(c.reader, frame)
	return frame, err
}

// Close drops the connection, and whatever is still queued.
func (c *Conn) Close() {
	c.once.Do(func() {
		close(c.closed)
		_ = c.socket.Close()
	})
}
