package upstream

import (
	"context"
	"crypto/tls"
	"errors"
	"net"
	"net/http"
	"sync"
	"time"
)

const (
	maxIdleConns   = 256
	maxHeaderBytes = 1 << 20
	// A typical page is then one read and two writes, rather than three of each.
	readBufferSize = 32 << 10
	// How long a client's Expect: 100-continue waits for a CMS that ignores it.
	continueTimeout = time.Second
	// How long a failed write leaves the reader to find an early response.
	earlyResponseGrace = 2 * time.Second
)

// Options configures NewTransport.
type Options struct {
	TLS                     *tls.Config // for an https address
	Connect, Idle, Response time.Duration
}

// A DialError means that no connection was made, so the CMS saw nothing.
type DialError struct{ error }

func (e DialError) Unwrap() error { return e.error }

// NewTransport returns a transport that reaches a, whatever host a request names.
// It speaks HTTP/1.1 only: HTTP/2 has no upgrades, and retries of its own.
func NewTransport(a Address, opts Options) *http.Transport {
	dial := func(ctx context.Context, _, _ string) (net.Conn, error) {
		ctx, cancel := context.WithTimeout(ctx, opts.Connect)
		defer cancel()
		conn, err := a.dial(ctx, opts.TLS)
		if err != nil {
			return nil, DialError{err}
		}
		return conn, nil
	}
	return &http.Transport{
		DialContext:            dial,
		DialTLSContext:         dial,
		DisableCompression:     true,
		MaxIdleConnsPerHost:    maxIdleConns,
		IdleConnTimeout:        opts.Idle,
		ResponseHeaderTimeout:  opts.Response,
		ExpectContinueTimeout:  continueTimeout,
		MaxResponseHeaderBytes: maxHeaderBytes,
		ReadBufferSize:         readBufferSize,
	}
}

func (a Address) dial(ctx context.Context, config *tls.Config) (net.Conn, error) {
	network, address := "tcp", a.hostPort()
	if a.Socket != "" {
		network, address = "unix", a.Socket
	}
	raw, err := new(net.Dialer).DialContext(ctx, network, address)
	if err != nil {
		return nil, err
	}
	if !a.TLS {
		return newPatientConn(raw), nil
	}
	secure := tls.Client(raw, config)
	if err := secure.HandshakeContext(ctx); err != nil {
		raw.Close()
		return nil, err
	}
	return newPatientConn(secure), nil
}

// patientConn delays write errors. A server that refuses an upload answers 413
// and hangs up, and net/http reports whichever it notices first: the answer or
// the broken pipe (golang.org/issue/11745).
type patientConn struct {
	net.Conn
	once   sync.Once
	closed chan struct{}
}

func newPatientConn(conn net.Conn) net.Conn {
	return &patientConn{Conn: conn, closed: make(chan struct{})}
}

func (c *patientConn) Write(p []byte) (int, error) {
	n, err := c.Conn.Write(p)
	if err != nil {
		select {
		case <-c.closed:
		case <-time.After(earlyResponseGrace):
		}
	}
	return n, err
}

func (c *patientConn) Close() error {
	c.once.Do(func() { close(c.closed) })
	return c.Conn.Close()
}

// CloseWrite lets a half-close pass through an upgraded connection.
func (c *patientConn) CloseWrite() error {
	if half, ok := c.Conn.(interface{ CloseWrite() error }); ok {
		return half.CloseWrite()
	}
	return errors.ErrUnsupported
}
