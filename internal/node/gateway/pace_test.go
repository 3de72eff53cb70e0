package gateway_test

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"time"

	"github.com/placer/placer/internal/node/gateway"
	"github.com/placer/placer/internal/test/testcluster"
)

// open sends the start of a request.
func (s site) open(line, rest string) *net.TCPConn {
	s.Helper()
	conn, err := net.Dial("tcp", s.addr)
	if err == nil {
		s.Cleanup(func() { _ = conn.Close() })
		_ = conn.SetDeadline(time.Now().Add(90 * time.Second))
		_, err = fmt.Fprintf(conn, "%s HTTP/1.1\r\nHost: localhost\r\n%s", line, rest)
	}
	if err != nil {
		s.Fatal(err)
	}
	return conn.(*net.TCPConn)
}

func (s site) answers(conn net.Conn, code int) io.Reader {
	s.Helper()
	response, err := http.ReadResponse(bufio.NewReader(conn), nil)
	if err != nil || response.StatusCode != code {
		s.Fatalf("want %d, got %v, %v", code, response, err)
	}
	return response.Body
}

func testBrokenUploads(s site) {
	for _, sent := range []string{"a", noise(2 << 20)} {
		for _, framing := range []string{"Content-Length: 3000000\r\n\r\n", fmt.Sprintf("Transfer-Encoding: chunked\r\n\r\n%x\r\n", len(sent))} {
			conn := s.open("PUT /objects/broken/a", framing+sent)
			if err := conn.CloseWrite(); err != nil {
				s.Fatal(err)
			}
			s.answers(conn, 400)
			s.want(404, "GET /objects/broken/a", "")
		}
	}
	s.want(201, "PUT /objects/broken/a", "whole")
}

func testSlowClients(s site) {
	large := noise(16 << 20) // more than the sockets buffer
	s.want(201, "PUT /objects/slow/large", large)
	const stall = 300 * time.Millisecond
	s = s.with(gateway.Options{StallTimeout: stall, MaxRequests: 1})

	trickle := s.open("PUT /objects/slow/a", "Content-Length: 1000000\r\n\r\n")
	go func() {
		drip := time.NewTicker(stall / 10)
		defer drip.Stop()
		for err := error(nil); err == nil; <-drip.C {
			_, err = io.WriteString(trickle, "a")
		}
	}()
	s.answers(trickle, 408)
	s.answers(s.open("GET /objects/slow/a", "Content-Length: 10\r\n\r\n"), 404)

	// A reader that stops has the only place, until it is cut off.
	body := s.answers(s.open("GET /objects/slow/large", "\r\n"), 200)
	testcluster.Eventually(s, func() error {
		if got := s.send("HEAD /objects/slow/large", nil); got.code != 200 {
			return fmt.Errorf("got %v", got)
		}
		return nil
	})
	if got, err := io.ReadAll(body); err == nil || !strings.HasPrefix(large, string(got)) {
		s.Errorf("a stalled reader got %d bytes and %v", len(got), err)
	}

	s = s.with(gateway.Options{MaxRequests: 1})
	s.answers(s.open("PUT /objects/slow/b", "Expect: 100-continue\r\nContent-Length: 1\r\n\r\n"), 100)
	s.want(503, "GET /objects/slow/b", "")
}
