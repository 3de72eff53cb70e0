package teststore

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"strings"
	"sync"

	"github.com/placer/placer/client"
)

// relayArgument, with an address, turns the test binary into a pipe to a store.
const relayArgument = "-teststore.relay"

func init() {
	if len(os.Args) != 3 || os.Args[1] != relayArgument {
		return
	}
	if err := relay(os.Args[2]); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
	os.Exit(0)
}

func relay(addr string) error {
	conn, err := net.Dial("tcp", addr)
	if err != nil {
		return err
	}
	go func() { // a failure here shows as answers that are missing
		_, _ = io.Copy(conn, os.Stdin)
		_ = conn.(*net.TCPConn).CloseWrite()
	}()
	_, err = io.Copy(os.Stdout, conn)
	return err
}

// Command returns a shell command for "placerctl mover --exec" that has this store do the tasks.
func (s *Store) Command() string {
	s.t.Helper()
	self, selfErr := os.Executable()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err := errors.Join(selfErr, err); err != nil {
		s.t.Fatal(err)
	}
	var serving sync.WaitGroup
	s.t.Cleanup(func() {
		_ = listener.Close() // nothing was written to it
		serving.Wait()
	})
	serving.Go(func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			serving.Go(func() { s.answer(conn) })
		}
	})
	return fmt.Sprintf("exec '%s' %s %s", strings.ReplaceAll(self, "'", `'\''`), relayArgument, listener.Addr())
}

func (s *Store) answer(conn net.Conn) {
	defer func() { _ = conn.Close() }() // the mover may have been killed
	for in, out := json.NewDecoder(conn), json.NewEncoder(conn); ; {
		var task struct {
			ID uint64
			client.Task
		}
		if in.Decode(&task) != nil {
			return
		}
		answer := map[string]any{"id": task.ID, "result": "ok"}
		if err := s.Move(s.t.Context(), []client.Task{task.Task})[0]; errors.Is(err, client.ErrSourceMissing) {
			answer["result"] = "source_missing"
		} else if err != nil {
			answer["result"], answer["error"] = "retry", err.Error()
		}
		if out.Encode(answer) != nil {
			return
		}
	}
}
