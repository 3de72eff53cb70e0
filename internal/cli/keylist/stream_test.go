package keylist

import (
	"errors"
	"io"
	"strings"
	"testing"
	"testing/iotest"

	"golang.org/x/text/encoding/unicode"
)

// slowPipe fails the test if it is read when a real pipe would block.
type slowPipe struct {
	t       *testing.T
	written strings.Reader
}

func (p *slowPipe) Read(into []byte) (int, error) {
	if p.written.Len() == 0 {
		p.t.Fatal("the reader waits for more input")
	}
	return p.written.Read(into)
}

func TestFirstEntryDoesNotWaitForTheSecond(t *testing.T) {
	for _, text := range []string{
		"a 1\n", "a 1\r", "a 1\r\n\r\n", "a 1\nb 2", "A title\nkey,size\na,1\nkey,size\n", `{"key":"a","size":1}` + "\n",
		utf16("a 1\r\n", unicode.LittleEndian, unicode.UseBOM),
	} {
		pipe := &slowPipe{t: t}
		r := NewReader(pipe, Size)
		if r.Buffered() {
			t.Errorf("%q: input is at hand before there is any", text)
		}
		pipe.written.Reset(text)
		if entry, err := r.Next(); entry.Key != "a" || err != nil || r.Buffered() {
			t.Errorf("%q gives %+v, %v, and Buffered is %v", text, entry, err, r.Buffered())
		}
	}
}

func TestTheShortestLineDoesNotWait(t *testing.T) {
	pipe := &slowPipe{t: t}
	pipe.written.Reset("a\n")
	if entry, err := NewReader(pipe, 0).Next(); entry.Key != "a" || err != nil {
		t.Errorf("got %+v, %v", entry, err)
	}
}

func TestBufferedHoldsUntilTheLastWholeLine(t *testing.T) {
	pipe := &slowPipe{t: t}
	pipe.written.Reset(strings.Repeat("a 1\n", 20) + "b")
	r := NewReader(pipe, Size)
	for left := 19; left >= 0; left-- {
		if _, err := r.Next(); err != nil || r.Buffered() != (left > 0) {
			t.Fatalf("with %d entries left: %v, and Buffered is %v", left, err, r.Buffered())
		}
	}
}

func TestInputErrorDropsThePartialLine(t *testing.T) {
	broken := errors.New("broken pipe")
	got, err := readAll(io.MultiReader(strings.NewReader("a 1\nb 655"), iotest.ErrReader(broken)), Size)
	if describe(got) != "a=1" || !errors.Is(err, broken) || errors.As(err, new(*LineError)) {
		t.Errorf("got %q, %v", describe(got), err)
	}
}

// endless repeats a text for ever.
type endless struct {
	text string
	at   int
}

func (e *endless) Read(into []byte) (n int, err error) {
	for n < len(into) {
		copied := copy(into[n:], e.text[e.at:])
		n, e.at = n+copied, (e.at+copied)%len(e.text)
	}
	return n, nil
}

func TestEndlessLinesAndQuotesAreRefused(t *testing.T) {
	for text, want := range map[string]error{"x": errLineTooLong, digest + ",1\n": errOpenQuote} {
		input := io.MultiReader(strings.NewReader("key,size\n\""), &endless{text: text})
		if _, err := readAll(input, Size); !errors.Is(err, want) {
			t.Errorf("endless %q gives %v, want %v", text, err, want)
		}
	}
}

func BenchmarkNext(b *testing.B) {
	for _, c := range []struct {
		name, header, line string
		need               Columns
	}{
		{"plain", "", digest + " 65536", Size},
		{"keys", "", digest, 0},
		{"paths", "", "photos/2024/img_0001.jpg 65536", Size},
		{"csv", "key,size\n", digest + ",65536", Size},
		{"table", "KEY  SIZE  STATUS  GENERATION  NODES\n", digest + "  65536  reserved  123456789  node-1,node-2", Generation},
		{"json", "", reserveLine, Generation},
	} {
		b.Run(c.name, func(b *testing.B) {
			r := NewReader(io.MultiReader(strings.NewReader(c.header), &endless{text: c.line + "\n"}), c.need)
			b.ReportAllocs()
			for b.Loop() {
				if _, err := r.Next(); err != nil {
					b.Fatal(err)
				}
			}
		})
	}
}
