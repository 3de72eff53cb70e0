package connlimit

import (
	"encoding/binary"

	"golang.org/x/net/http2"
)

const (
	// callBytes stands for an open call's goroutine and headers.
	callBytes = 16 << 10
	// prefixBytes start each gRPC message: a flag, and its length.
	prefixBytes = 5
)

// calls adds up what the open calls of a connection hold. It checks nothing:
// gRPC ends a connection that breaks the protocol.
type calls struct {
	in, out frames
	open    map[uint32]message
	latest  uint32
	held    int64
}

// message is as much as has come of a call's next request.
type message struct{ bytes, length int64 }

func newCalls() calls {
	return calls{in: frames{left: len(http2.ClientPreface)}, open: map[uint32]message{}}
}

func (c *calls) received(data []byte) {
	for f := &c.in; len(data) > 0; {
		began, body := f.next(&data)
		switch {
		case began && f.kind == http2.FrameHeaders && f.stream > c.latest:
			c.open[f.stream], c.latest, c.held = message{}, f.stream, c.held+callBytes
		case began && f.kind == http2.FrameRSTStream:
			c.end(f.stream)
		case f.kind == http2.FrameData && len(body) > 0:
			if m, open := c.open[f.stream]; open {
				after := m.with(body)
				c.open[f.stream], c.held = after, c.held+after.bytes-m.bytes
			}
		}
	}
}

func (c *calls) sent(data []byte) {
	for f := &c.out; len(data) > 0; {
		began, _ := f.next(&data)
		if began && (f.kind == http2.FrameRSTStream || f.kind == http2.FrameHeaders && f.flags.Has(http2.FlagHeadersEndStream)) {
			c.end(f.stream)
		}
	}
}

func (c *calls) end(stream uint32) {
	if m, open := c.open[stream]; open {
		c.held -= callBytes + m.bytes
		delete(c.open, stream)
	}
}

// with returns what is unfinished once data has come too.
func (m message) with(data []byte) message {
	for len(data) > 0 {
		n := int64(1)
		if m.bytes >= prefixBytes {
			n = min(int64(len(data)), prefixBytes+m.length-m.bytes)
		} else if m.bytes > 0 {
			m.length = m.length<<8 | int64(data[0])
		}
		if m.bytes, data = m.bytes+n, data[n:]; m.bytes == prefixBytes+m.length {
			m = message{}
		}
	}
	return m
}

// frames follows one direction of HTTP/2, in pieces of any size. An http2.Framer would copy every byte.
type frames struct {
	header [9]byte
	filled int

	kind   http2.FrameType
	flags  http2.Flags
	stream uint32
	// left is the frame's bytes still to come, of which the last padding are padding.
	left, padding int
	// padded says that the next byte tells the padding.
	padded bool
}

// next takes some bytes off data. They complete a frame's header, or are of its body, or are neither.
func (f *frames) next(data *[]byte) (began bool, body []byte) {
	if f.left == 0 {
		n := copy(f.header[f.filled:], *data)
		if *data, f.filled = (*data)[n:], f.filled+n; f.filled < len(f.header) {
			return false, nil
		}
		f.filled, f.left = 0, int(binary.BigEndian.Uint32(f.header[:])>>8)
		f.kind, f.flags, f.stream = http2.FrameType(f.header[3]), http2.Flags(f.header[4]), binary.BigEndian.Uint32(f.header[5:])&^(1<<31)
		f.padded, f.padding = f.kind == http2.FrameData && f.flags.Has(http2.FlagDataPadded), 0
		return true, nil
	}
	if f.padded {
		f.padded, f.padding = false, int((*data)[0])
		*data, f.left = (*data)[1:], f.left-1
	}
	n := min(len(*data), f.left)
	body = (*data)[:min(n, max(f.left-f.padding, 0))]
	*data, f.left = (*data)[n:], f.left-n
	return false, body
}
