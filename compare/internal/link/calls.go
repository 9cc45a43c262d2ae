package link

import (
	"context"
	"encoding/binary"
	"errors"
	"net"
	"sync"
	"sync/atomic"
)

// A call is its number and a command. An answer is the number and, after a failure, the reason.
const numberBytes = 8

// Client has any number of commands in flight, on one connection to each of its addresses.
type Client struct {
	conns   []*Conn
	last    atomic.Uint64
	waiting sync.Map // call number → chan error
}

// Connect dials every address. One may be listed several times.
func Connect(addresses ...string) (*Client, error) {
	c := new(Client)
	for _, address := range addresses {
		conn, err := Dial(address)
		if err != nil {
			c.Close()
			return nil, err
		}
		c.conns = append(c.conns, conn)
		go c.read(conn)
	}
	return c, nil
}

func (c *Client) read(conn *Conn) {
	defer conn.Close()
	for {
		frame, err := conn.Receive()
		if err != nil || len(frame) < numberBytes {
			return
		}
		if reason := frame[numberBytes:]; len(reason) > 0 {
			err = errors.New(string(reason))
		}
		if answer, ok := c.waiting.LoadAndDelete(binary.BigEndian.Uint64(frame)); ok {
			answer.(chan error) <- err
		}
	}
}

// Call sends a command on the caller's connection, and waits until it is committed.
func (c *Client) Call(ctx context.Context, caller int, command []byte) error {
	conn, number, answer := c.conns[caller%len(c.conns)], c.last.Add(1), make(chan error, 1)
	c.waiting.Store(number, answer)
	defer c.waiting.Delete(number)
	frame := binary.BigEndian.AppendUint64(make([]byte, 0, numberBytes+len(command)), number)
	conn.Send(append(frame, command...))
	select {
	case err := <-answer:
		return err
	case <-conn.closed:
		return net.ErrClosed
	case <-ctx.Done():
		return ctx.Err()
	}
}

// Close drops the connections.
func (c *Client) Close() {
	for _, conn := range c.conns {
		conn.Close()
	}
}

// Front is a replica's side of the calls.
type Front struct {
	waiting sync.Map // command name → call
}

type call struct {
	conn   *Conn
	number [numberBytes]byte
}

// Serve hands each command to submit. Its caller waits until Answer gets the command's name.
func (f *Front) Serve(address string, name func(command []byte) string, submit func(command []byte) error) error {
	listener, err := net.Listen("tcp", address)
	if err != nil {
		return err
	}
	return Serve(listener, func(conn *Conn) {
		for {
			frame, err := conn.Receive()
			if err != nil || len(frame) < numberBytes {
				return
			}
			command := frame[numberBytes:]
			f.waiting.Store(name(command), call{conn, [numberBytes]byte(frame)})
			if err := submit(command); err != nil {
				f.answer(name(command), err.Error())
			}
		}
	})
}

// Answer tells a command's caller, if it called this replica, that the command is committed.
func (f *Front) Answer(name string) { f.answer(name, "") }

func (f *Front) answer(name, failure string) {
	if waiting, ok := f.waiting.LoadAndDelete(name); ok {
		c := waiting.(call)
		c.conn.Send(append(c.number[:], failure...))
	}
}
