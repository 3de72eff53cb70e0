// Package line is a short cut for the small gRPC calls that come often.
//
// A line is a connection to the gRPC port that carries one call at a time. One
// goroutine at each end reads and writes it, whereas HTTP/2 hands each message
// through several goroutines and copies it as often. The messages, headers,
// errors, handlers and interceptors are gRPC's own. A call that finds no idle
// line goes by gRPC, so nothing depends on them. docs/formats.md has the frames.
package line

import (
	"bufio"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/placer/placer/internal/format/varint"
	"github.com/placer/placer/internal/rpc"
	"github.com/placer/placer/internal/rpc/buffers"
)

// Protocol is the name that TLS negotiates. Each side also begins by sending it.
// No web page can, since an HTTP method has no slash.
const Protocol = "placer-line/1"

const (
	lengthBytes = 4
	// readAhead takes a small frame in one system call. Large attachments bypass that buffer.
	readAhead = 8 << 10
	// A caller gives up on a server that is silent for this long, as gRPC's keepalive would.
	silence = 20 * time.Second
	// Attachments are given time to cross at 100 kB/s.
	timePerByte = 10 * time.Microsecond
)

// limits bounds a frame's envelope, and its attachments together.
type limits struct{ envelope, attachments int }

var (
	// A request's envelope is read before its sender is known. Larger calls gain little here.
	requestLimits = limits{envelope: 64 << 10, attachments: 4 << 20}
	answerLimits  = limits{envelope: 64 << 20, attachments: 64 << 20}

	// heartbeat is an empty frame, which a server sends during a long call.
	heartbeat [lengthBytes]byte

	errMalformed = errors.New("a frame is malformed")
)

// frame is a request or an answer on its way out: an encoded envelope, and then the raw bytes of any objects.
type frame struct {
	envelope    []byte
	attachments [][]byte
}

// newFrame encodes fields and then message, which may be nil. It moves the message's attachments to the frame.
func newFrame(fields []byte, message proto.Message) (f frame, err error) {
	for _, data := range attachmentsOf(message) {
		f.attachments, *data = append(f.attachments, *data), nil
	}
	f.envelope = buffers.Take(lengthBytes + len(fields) + (1+len(f.attachments))*binary.MaxVarintLen32 + proto.Size(message))[:lengthBytes]
	f.envelope = binary.AppendUvarint(append(f.envelope, fields...), uint64(len(f.attachments)))
	for _, attachment := range f.attachments {
		f.envelope = binary.AppendUvarint(f.envelope, uint64(len(attachment)))
	}
	if f.envelope, err = (proto.MarshalOptions{UseCachedSize: true}).MarshalAppend(f.envelope, message); err != nil {
		return f, err
	}
	binary.LittleEndian.PutUint32(f.envelope, uint32(len(f.envelope)-lengthBytes))
	return f, nil
}

func (f frame) attachedBytes() (n int) {
	for _, attachment := range f.attachments {
		n += len(attachment)
	}
	return n
}

func (f frame) within(l limits) bool {
	return len(f.envelope)-lengthBytes <= l.envelope && f.attachedBytes() <= l.attachments
}

func appendText[T string | []byte](fields []byte, text T) []byte {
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

// send has finished with the attachments when it returns.
func (c conn) send(f frame) error {
	defer buffers.Give(f.envelope)
	all := append(net.Buffers{f.envelope}, f.attachments...)
	if _, gathers := c.Conn.(*net.TCPConn); gathers || len(all) == 1 {
		_, err := all.WriteTo(c.Conn)
		return err
	}
	out := bufio.NewWriterSize(c.Conn, 16<<10) // one TLS record
	if _, err := all.WriteTo(out); err != nil {
		return err
	}
	return out.Flush()
}

// receive returns an envelope, which the caller may give to package buffers.
func (c conn) receive(l limits) ([]byte, error) {
	var prefix [lengthBytes]byte
	if _, err := io.ReadFull(c.in, prefix[:]); err != nil {
		return nil, err
	}
	length := binary.LittleEndian.Uint32(prefix[:])
	if uint64(length) > uint64(l.envelope) {
		return nil, errMalformed
	}
	envelope := buffers.Take(int(length))
	_, err := io.ReadFull(c.in, envelope)
	return envelope, err
}

// payload is the end of an envelope: a message, and the sizes of the attachments that follow.
type payload struct {
	message []byte
	sizes   []int
	// attached is the sum of the sizes.
	attached int
}

func readPayload(in *varint.Reader, l limits) (payload, error) {
	got := payload{sizes: make([]int, in.Count())}
	for i := range got.sizes {
		size := in.Uint64()
		if size > uint64(l.attachments-got.attached) {
			return got, errMalformed
		}
		got.sizes[i], got.attached = int(size), got.attached+int(size)
	}
	got.message = in.Rest()
	if in.Err() != nil {
		return got, errMalformed
	}
	return got, nil
}

// receiveAttachments takes memory for an attachment only once the previous one has arrived.
func (c conn) receiveAttachments(l payload) (attachments [][]byte, err error) {
	attachments = make([][]byte, len(l.sizes))
	for i, size := range l.sizes {
		attachments[i] = buffers.Take(size)
		if _, err := io.ReadFull(c.in, attachments[i]); err != nil {
			return nil, err
		}
	}
	return attachments, nil
}

// decode fills a message, which may be screened.
func (l payload) decode(into any, attachments [][]byte) error {
	message, err := rpc.Decode(l.message, l.attached, into)
	if err != nil || message == nil {
		return err
	}
	empty := attachmentsOf(message)
	if len(empty) != len(attachments) {
		return errMalformed
	}
	for i, attachment := range attachments {
		*empty[i] = attachment
	}
	return nil
}
