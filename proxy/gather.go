package proxy

import (
	"context"
	"net"
)

// gatheringListener saves a system call and a wake-up per page: net/http's
// fixed 4 KiB buffer sends the headers and the start of a body on their own.
type gatheringListener struct{ net.Listener }

func (l gatheringListener) Accept() (net.Conn, error) {
	conn, err := l.Listener.Accept()
	if tcp, ok := conn.(*net.TCPConn); ok {
		return &gatheringConn{TCPConn: tcp}, nil
	}
	return conn, err
}

// A gatheringConn serves HTTP/1, which has one writer at a time.
type gatheringConn struct {
	*net.TCPConn
	gathered []byte // nil outside gather
}

type connKey struct{}

func withConn(ctx context.Context, conn net.Conn) context.Context {
	return context.WithValue(ctx, connKey{}, conn)
}

// gather sends what write writes in one piece, if it fits a buffer. A nil c just calls write.
func (c *gatheringConn) gather(write func() error) error {
	if c == nil {
		return write()
	}
	buf := buffers.Get()
	defer buffers.Put(buf)
	c.gathered = buf[:0]
	err := write()
	rest := c.gathered
	if c.gathered = nil; err != nil || len(rest) == 0 {
		return err
	}
	if _, err = c.TCPConn.Write(rest); err != nil {
		c.Close() // which is how net/http learns that the client is gone
	}
	return err
}

func (c *gatheringConn) Write(p []byte) (int, error) {
	if c.gathered == nil {
		return c.TCPConn.Write(p)
	}
	if len(c.gathered)+len(p) <= cap(c.gathered) {
		c.gathered = append(c.gathered, p...)
		return len(p), nil
	}
	both := net.Buffers{c.gathered, p}
	c.gathered = c.gathered[:0]
	if _, err := both.WriteTo(c.TCPConn); err != nil {
		return 0, err
	}
	return len(p), nil
}
