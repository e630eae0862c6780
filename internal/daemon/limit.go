package daemon

import (
	"fmt"
	"log/slog"
	"net"
	"sync"
	"time"
)

// The limits on a socket's connections, so that strangers cannot use up the
// descriptors that the daemon's real work needs, nor one of them lock the others out.
const (
	maxConnections = 512 // on a TCP port
	maxFromOne     = 256 // from one address, or one local user
)

// limited is a listener that closes the connections past its limits.
type limited struct {
	net.Listener
	log *slog.Logger

	mu     sync.Mutex
	total  int
	from   map[string]int
	logged time.Time
}

func limit(l net.Listener, log *slog.Logger) net.Listener {
	return &limited{Listener: l, log: log, from: map[string]int{}}
}

func (l *limited) Accept() (net.Conn, error) {
	for {
		conn, err := l.Listener.Accept()
		if err != nil {
			return nil, err
		}
		if release := l.count(conn); release != nil {
			return counted{conn, sync.OnceFunc(release)}, nil
		}
		conn.Close()
	}
}

// count returns the function that gives a connection's place back, or nil if there is none for it.
func (l *limited) count(conn net.Conn) (release func()) {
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
		if l.from[source]--; l.from[source] == 0 {
			delete(l.from, source)
		}
	}
}

// counted is a connection that has a place in a limited listener.
type counted struct {
	net.Conn
	release func()
}

func (c counted) Close() error {
	c.release()
	return c.Conn.Close()
}

// bare returns the connection as the kernel gave it, if it is a counted one.
func bare(conn net.Conn) net.Conn {
	if c, ok := conn.(counted); ok {
		return c.Conn
	}
	return conn
}
