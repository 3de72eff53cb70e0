package connlimit

import (
	"bytes"
	"encoding/binary"
	"errors"
	"slices"
	"testing"

	"golang.org/x/net/http2"
	"pgregory.net/rapid"
)

func prefixed(length int) []byte {
	return append(binary.BigEndian.AppendUint32([]byte{0}, uint32(length)), make([]byte, length)...)
}

func TestWhatCallsHoldIsKnownHoweverTheBytesAreCut(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		type call struct{ message, unsent []byte }
		c, open, next := newCalls(), map[uint32]*call{}, uint32(1)
		c.received([]byte(http2.ClientPreface))
		var wire bytes.Buffer
		framer := http2.NewFramer(&wire, nil)
		pass := func(follow func([]byte), err error) {
			if err != nil {
				t.Fatal(err)
			}
			for piece := range slices.Chunk(wire.Next(wire.Len()), rapid.IntRange(1, 50).Draw(t, "piece")) {
				follow(piece)
			}
		}
		// A call that has ended may still get frames.
		some := func() uint32 { return 1 + 2*rapid.Uint32Range(0, next/2).Draw(t, "call") }
		headers := func(id uint32, last bool) error {
			return framer.WriteHeaders(http2.HeadersFrameParam{StreamID: id, BlockFragment: []byte("any"), EndStream: last, EndHeaders: true})
		}
		t.Repeat(map[string]func(*rapid.T){
			"begin": func(*rapid.T) {
				pass(c.received, headers(next, false))
				open[next], next = new(call), next+2
			},
			"send": func(t *rapid.T) {
				id, data := some(), make([]byte, rapid.IntRange(0, 400).Draw(t, "bytes"))
				for i, to := 0, open[id]; to != nil && i < len(data); i++ {
					if len(to.unsent) == 0 {
						to.message = prefixed(rapid.IntRange(0, 600).Draw(t, "length"))
						to.unsent = to.message
					}
					data[i], to.unsent = to.unsent[0], to.unsent[1:]
				}
				pass(c.received, framer.WriteDataPadded(id, false, data, rapid.SampledFrom([][]byte{nil, {}, make([]byte, 7)}).Draw(t, "padding")))
			},
			"answer": func(*rapid.T) {
				id := some()
				pass(c.sent, errors.Join(headers(id, false), framer.WriteData(id, false, prefixed(20)), framer.WritePing(true, [8]byte{})))
			},
			"end": func(t *rapid.T) {
				id := some()
				switch delete(open, id); rapid.IntRange(0, 2).Draw(t, "how") {
				case 0:
					pass(c.sent, headers(id, true))
				case 1:
					pass(c.sent, framer.WriteRSTStream(id, http2.ErrCodeCancel))
				default:
					pass(c.received, framer.WriteRSTStream(id, http2.ErrCodeCancel))
				}
			},
			"": func(t *rapid.T) {
				want := callBytes * len(open)
				for _, to := range open {
					if len(to.unsent) > 0 {
						want += len(to.message) - len(to.unsent)
					}
				}
				if c.held != int64(want) {
					t.Fatalf("%d bytes are held, not %d", want, c.held)
				}
			},
		})
	})
}

func FuzzFrames(f *testing.F) {
	const open = "\x00\x00\x00\x01\x04\x00\x00\x00\x01"
	f.Add([]byte(open+"\x00\x00\x07\x00\x08\x00\x00\x00\x01\xff\x00\xff\xff\xff\xff\x00"), []byte("\x00\x00\x00\x01\x05\x00\x00\x00\x01"))
	f.Add([]byte(open+"\x00\x00\x00\x00\x08\x00\x00\x00\x01"+open), []byte{})
	f.Fuzz(func(t *testing.T, in, out []byte) {
		c := newCalls()
		c.received(append([]byte(http2.ClientPreface), in...))
		c.sent(out)
		if calls := int64(len(c.open)) * callBytes; c.held < calls || c.held > calls+int64(len(in)) {
			t.Fatalf("%d calls hold %d bytes, of %d that came", len(c.open), c.held, len(in))
		}
	})
}

// BenchmarkFollowACall is all that the limits add to a small call, beside a lock for each read and write.
func BenchmarkFollowACall(b *testing.B) {
	var request, answer bytes.Buffer
	in, out := http2.NewFramer(&request, nil), http2.NewFramer(&answer, nil)
	err := errors.Join(in.WriteHeaders(http2.HeadersFrameParam{StreamID: 1}), in.WriteData(1, true, prefixed(100)),
		out.WriteHeaders(http2.HeadersFrameParam{StreamID: 1}), out.WriteData(1, false, prefixed(100)),
		out.WriteHeaders(http2.HeadersFrameParam{StreamID: 1, EndStream: true}))
	if err != nil {
		b.Fatal(err)
	}
	c := newCalls()
	c.received([]byte(http2.ClientPreface))
	for b.Loop() {
		c.latest = 0
		c.received(request.Bytes())
		c.sent(answer.Bytes())
	}
}
