package limit

import (
	"log/slog"
	"net"
	"testing"
)

// socket takes all that is written to it.
type socket struct {
	net.Conn
	host byte
}

func (s socket) RemoteAddr() net.Addr      { return &net.TCPAddr{IP: net.IPv4(192, 0, 2, s.host)} }
func (socket) Write(p []byte) (int, error) { return len(p), nil }
func (socket) Close() error                { return nil }

func TestTheQuietestConnectionOfTheGreediestHostGoes(t *testing.T) {
	p := NewPort(Connections{Connections: 5}, slog.New(slog.DiscardHandler))
	conns := map[string]*conn{}
	for _, name := range []string{"lonely", "node", "busy", "pinging", "young"} {
		s := socket{host: 2}
		if name == "lonely" {
			s.host = 1
		}
		conns[name] = p.add(s)
		conns[name].progressed.Store(int64(len(conns)) - 100) // the clock may not tick between them
	}
	Exempt(connAddr{conn: conns["node"]})
	_, _ = conns["busy"].Write(make([]byte, progressBytes))
	_, _ = conns["pinging"].Write(make([]byte, 17))
	p.add(socket{host: 2})
	p.add(socket{host: 3})
	for name, c := range conns {
		if _, counted := p.conns[c]; counted != (name != "node" && name != "pinging") {
			t.Errorf("%s: counted is %t", name, counted)
		}
	}
}
