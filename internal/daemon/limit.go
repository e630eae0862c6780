package daemon

import (
	"fmt"
	"log/slog"
	"net"
	"sync"
	"time"
)

// The limits on a socket's connections, so that unauthorised clients cannot use
// up the daemon's descriptors, and one client cannot lock the others out.
const (
	maxConnections = 512 // on a TCP port
	maxFromOne     = 256 // from one address, or one local user
)

// limitedListener is a listener that closes the connections past its limits.
type limitedListener struct {
	net.Listener
	log *slog.Logger

	mu     sync.Mutex
	total  int
	from   map[string]int
	logged time.Time
}

func limit(l net.Listener, log *slog.Logger) net.Listener {
	return &limitedListener{Listener: l, log: log, from: map[string]int{}}
}

func (l *limitedListener) Accept() (net.Conn, error) {
	for {
		conn, err := l.Listener.Accept()
		if err != nil {
			return nil, err
		}
		if release := l.count(conn); release != nil {
			return countedConn{conn, sync.OnceFunc(release)}, nil
		}
		conn.Close()
	}
}

// count returns the function that gives a connection's place back, or nil if there is none for it.
func (l *limitedListener) count(conn net.Conn) (release func()) {
	var source string
	address, remote := conn.RemoteAddr().(*net.TCPAddr)
	if remote {
		source = address.IP.String()
	} else if caller, err := identify(conn); err == nil {
		source = fmt.Sprint("user:", caller.Process.Uid)
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.from[source] == maxFromOne || remote && l.total == maxConnections {
		if time.Since(l.logged) >= time.Second {
			l.logged = time.Now()
			l.log.Warn("connection refused: too many are open", "on", l.Addr().String(), "from", source, "from_there", l.from[source], "in_all", l.total)
		}
		return nil
	}
	l.from[source]++
	l.total++
	return func() {
		l.mu.Lock()
		defer l.mu.Unlock()
		l.total--
		l.from[source]--
		if l.from[source] == 0 {
			delete(l.from, source)
		}
	}
}

// countedConn is a connection that has a place in a limitedListener.
type countedConn struct {
	net.Conn
	release func()
}

func (c countedConn) Close() error {
	c.release()
	return c.Conn.Close()
}

// unwrap returns the connection as the kernel gave it, if it is a countedConn.
func unwrap(conn net.Conn) net.Conn {
	if c, ok := conn.(countedConn); ok {
		return c.Conn
	}
	return conn
}
