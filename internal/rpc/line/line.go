// Package line is a short cut for the small gRPC calls that come often.
//
// A line is a connection to the gRPC port that carries one call at a time. One
// goroutine at each end reads and writes it, whereas HTTP/2 hands each message
// through several goroutines and copies it as often. The messages, headers,
// errors, handlers and interceptors are gRPC's own. A call that finds no idle
// line goes by gRPC, so nothing depends on them.
//
// A frame is a length and that many bytes. A request is two frames: its method,
// time-out and headers, and then its message. An answer is one frame: a byte that
// says whether a message or a status follows, and then that. docs/formats.md has the details.
package line

import (
	"bufio"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"

	"google.golang.org/protobuf/proto"

	"github.com/placer/placer/internal/rpc/buffers"
)

// Protocol is the name that TLS negotiates. Each side also begins by sending it.
// No web page can, since an HTTP method has no slash.
const Protocol = "placer-line/2"

const (
	lengthBytes = 4
	// A request's header is read before its sender is known, so it must be small.
	maxHeader  = 64 << 10
	maxRequest = 4 << 20
	maxAnswer  = 64 << 20
	// readAhead lets one system call read a small frame.
	readAhead = 8 << 10
)

// One of these begins an answer.
const (
	answerMessage byte = iota
	answerStatus
)

// heartbeat is an empty frame, which a server sends during a long call.
var heartbeat [lengthBytes]byte

var errMalformed = errors.New("a frame is malformed")

// appendFrame appends a frame that holds start and then message.
func appendFrame(frames, start []byte, message proto.Message) ([]byte, error) {
	frames = binary.LittleEndian.AppendUint32(frames, uint32(len(start)+proto.Size(message)))
	return proto.MarshalOptions{UseCachedSize: true}.MarshalAppend(append(frames, start...), message)
}

func appendText(fields []byte, text string) []byte {
	return append(binary.AppendUvarint(fields, uint64(len(text))), text...)
}

// conn is one end of a line.
type conn struct {
	net.Conn
	in *bufio.Reader
}

func newConn(c net.Conn) conn {
	return conn{c, bufio.NewReaderSize(c, readAhead)}
}

func (c conn) sayHello() error {
	_, err := io.WriteString(c, Protocol)
	return err
}

func (c conn) awaitHello() error {
	var hello [len(Protocol)]byte
	if _, err := io.ReadFull(c.in, hello[:]); err != nil {
		return err
	}
	if string(hello[:]) != Protocol {
		return fmt.Errorf("the other end does not speak %s", Protocol)
	}
	return nil
}

// send writes frames, and gives their memory to package buffers.
func (c conn) send(frames []byte) error {
	defer buffers.Give(frames)
	_, err := c.Write(frames)
	return err
}

// readLength begins a frame.
func (c conn) readLength(limit int) (int, error) {
	var prefix [lengthBytes]byte
	if _, err := io.ReadFull(c.in, prefix[:]); err != nil {
		return 0, err
	}
	length := binary.LittleEndian.Uint32(prefix[:])
	if uint64(length) > uint64(limit) {
		return 0, errMalformed
	}
	return int(length), nil
}

// readBody returns the rest of a frame, which the caller may give to package buffers.
func (c conn) readBody(length int) ([]byte, error) {
	body := buffers.Take(length)
	_, err := io.ReadFull(c.in, body)
	return body, err
}
