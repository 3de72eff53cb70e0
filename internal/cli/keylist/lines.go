package keylist

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"strings"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

const (
	maxLineLength = 64 << 10
	bufferSize    = 4 * maxLineLength
	byteOrderMark = "\ufeff"
)

var (
	errWouldWait   = errors.New("no whole line has arrived yet")
	errLineTooLong = fmt.Errorf("the line is longer than %d bytes; write one entry a line", maxLineLength)
)

// lineReader cuts UTF-8 or UTF-16 into lines at LF, CRLF or CR. Unlike a
// bufio.Scanner, it can be asked for a line without the risk of waiting.
type lineReader struct {
	input io.Reader
	err   error // the error from input, returned once unread is used up

	buffer         []byte // nil until the first read
	unread         string // with every line ending changed to LF
	number         int    // of the line last returned
	afterCR, utf16 bool
}

// next returns a line without its ending. If wait is false and no whole line has
// arrived, it returns errWouldWait.
func (l *lineReader) next(wait bool) (string, error) {
	for {
		line, rest, ended := strings.Cut(l.unread, "\n")
		switch {
		case len(line) > maxLineLength:
			return "", &LineError{l.number + 1, errLineTooLong}
		case l.utf16 && strings.Contains(line, "\ufffd"):
			// The decoder puts U+FFFD in place of damage, which would alter a key.
			return "", &LineError{l.number + 1, errors.New("the UTF-16 text is damaged or has U+FFFD; save the list as UTF-8")}
		case ended || line != "" && errors.Is(l.err, io.EOF):
			l.number++
			l.unread = rest
			// Each of several joined files may bring its own byte order mark.
			return strings.TrimPrefix(line, byteOrderMark), nil
		case l.err != nil:
			return "", l.err
		case !wait:
			return "", errWouldWait
		case l.buffer == nil:
			l.start()
		default:
			l.fill()
		}
	}
}

// start decodes the input by its byte order mark. UTF-8 bypasses the decoder,
// which waits for three bytes and so would stall a pipe that sends "a\n".
func (l *lineReader) start() {
	buffered := bufio.NewReaderSize(l.input, maxLineLength)
	first, err := buffered.Peek(1)
	l.input, l.buffer, l.err = buffered, make([]byte, bufferSize), err
	l.utf16 = err == nil && first[0] >= 0xfe // UTF-8 has no such byte
	if l.utf16 {
		l.input = transform.NewReader(buffered, unicode.BOMOverride(transform.Nop))
	}
}

func (l *lineReader) fill() {
	kept := copy(l.buffer, l.unread)
	n, err := l.input.Read(l.buffer[kept:])
	text := string(l.buffer[:kept+n])
	if n > 0 {
		if l.afterCR {
			text = strings.TrimPrefix(text, "\n") // the last read ended inside a CRLF
		}
		l.afterCR = l.buffer[kept+n-1] == '\r'
	}
	l.unread, l.err = strings.ReplaceAll(strings.ReplaceAll(text, "\r\n", "\n"), "\r", "\n"), err
}
