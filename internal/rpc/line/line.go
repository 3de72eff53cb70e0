// Package line is a short cut for the small gRPC calls that come often.
//
// A line is a connection to the gRPC port that carries one call at a time. The
// caller's goroutine writes and reads it, and the server's serves it, where
// HTTP/2 hands each message through several and copies it as often. The calls,
// their headers, errors and checks are gRPC's own. A call that finds no idle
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
	// readAhead takes a small frame in one system call. Parcels pass it by.
	readAhead = 8 << 10
	// A caller gives a server up after this silence, as it would by gRPC's pings.
	silence = 20 * time.Second
	// Parcels are given time to cross at 100 kB/s.
	timePerByte = 10 * time.Microsecond
)

// limits bounds a frame's envelope, and its parcels together.
type limits struct{ envelope, parcels int }

var (
	// A request's envelope is read before its sender is known. Larger calls gain little here.
	requestLimits = limits{envelope: 64 << 10, parcels: 4 << 20}
	answerLimits  = limits{envelope: 64 << 20, parcels: 64 << 20}

	// pulse is an empty frame, which a server sends during a long call.
	pulse [lengthBytes]byte

	errMalformed = errors.New("a frame is malformed")
)

// frame is a request or an answer on its way out.
type frame struct {
	envelope []byte
	parcels  [][]byte
}

// newFrame takes the fields that come before the message, which may be nil. It takes the parcels out of that.
func newFrame(fields []byte, message proto.Message) (f frame, err error) {
	for _, data := range slots(message) {
		f.parcels, *data = append(f.parcels, *data), nil
	}
	f.envelope = buffers.Take(lengthBytes + len(fields) + (1+len(f.parcels))*binary.MaxVarintLen32 + proto.Size(message))[:lengthBytes]
	f.envelope = binary.AppendUvarint(append(f.envelope, fields...), uint64(len(f.parcels)))
	for _, parcel := range f.parcels {
		f.envelope = binary.AppendUvarint(f.envelope, uint64(len(parcel)))
	}
	if f.envelope, err = (proto.MarshalOptions{UseCachedSize: true}).MarshalAppend(f.envelope, message); err != nil {
		return f, err
	}
	binary.LittleEndian.PutUint32(f.envelope, uint32(len(f.envelope)-lengthBytes))
	return f, nil
}

func (f frame) parcelBytes() (n int) {
	for _, parcel := range f.parcels {
		n += len(parcel)
	}
	return n
}

func (f frame) within(l limits) bool {
	return len(f.envelope)-lengthBytes <= l.envelope && f.parcelBytes() <= l.parcels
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

// send has finished with the parcels when it returns.
func (c conn) send(f frame) error {
	defer buffers.Give(f.envelope)
	all := append(net.Buffers{f.envelope}, f.parcels...)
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

// load is the end of an envelope: a message, and the sizes of the parcels that follow.
type load struct {
	message []byte
	sizes   []int
	bytes   int
}

func readLoad(in *varint.Reader, l limits) (load, error) {
	got := load{sizes: make([]int, in.Count())}
	for i := range got.sizes {
		size := in.Uint64()
		if size > uint64(l.parcels-got.bytes) {
			return got, errMalformed
		}
		got.sizes[i], got.bytes = int(size), got.bytes+int(size)
	}
	if got.message = in.Rest(); in.Err() != nil {
		return got, errMalformed
	}
	return got, nil
}

// receiveParcels takes memory only as fast as the bytes come.
func (c conn) receiveParcels(l load) (parcels [][]byte, err error) {
	parcels = make([][]byte, len(l.sizes))
	for i, size := range l.sizes {
		parcels[i] = buffers.Take(size)
		if _, err := io.ReadFull(c.in, parcels[i]); err != nil {
			return nil, err
		}
	}
	return parcels, nil
}

// decode fills a message, which may be screened.
func (l load) decode(into any, parcels [][]byte) error {
	message, err := rpc.Decode(l.message, l.bytes, into)
	if err != nil || message == nil {
		return err
	}
	empty := slots(message)
	if len(empty) != len(parcels) {
		return errMalformed
	}
	for i, parcel := range parcels {
		*empty[i] = parcel
	}
	return nil
}
