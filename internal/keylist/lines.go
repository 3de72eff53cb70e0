package keylist

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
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
	errWouldWait   = errors.New("no whole line is at hand")
	errLineTooLong = fmt.Errorf("the line is longer than %d bytes; write one entry a line", maxLineLength)
)

// notText holds the first bytes of files that get mistaken for lists.
var notText = map[string]string{
	"PK\x03\x04":       "a workbook or a zip file; save the list as CSV",
	"\xd0\xcf\x11\xe0": "a workbook; save the list as CSV",
	"\x1f\x8b":         "compressed; pipe it through gunzip",
	"\x28\xb5\x2f\xfd": "compressed; pipe it through unzstd",
	"\xff\xfe\x00\x00": "UTF-32; save it as UTF-8",
	"\x00\x00\xfe\xff": "UTF-32; save it as UTF-8",
}

// lineReader cuts UTF-8 or UTF-16 into lines at LF, CRLF or CR. Unlike a
// bufio.Scanner, it can be asked for a line without the risk of waiting.
type lineReader struct {
	input     io.Reader
	neverWait bool  // the input is a regular file
	err       error // from input; it follows unread

	buffer, unread []byte
	number         int // of the line last returned
	afterCR        bool
	sniffed, utf16 bool
}

func newLineReader(input io.Reader) lineReader {
	l := lineReader{input: input, buffer: make([]byte, bufferSize)}
	if file, ok := input.(interface{ Stat() (fs.FileInfo, error) }); ok {
		info, err := file.Stat()
		l.neverWait = err == nil && info.Mode().IsRegular()
	}
	return l
}

// next returns a line without its ending, or errWouldWait if it may not wait for one.
func (l *lineReader) next(wait bool) (string, error) {
	for {
		if l.sniffed {
			if l.afterCR && len(l.unread) > 0 {
				l.unread, l.afterCR = bytes.TrimPrefix(l.unread, []byte("\n")), false
			}
			if end := lineEnd(l.unread); end >= 0 {
				l.afterCR = l.unread[end] == '\r'
				return l.take(end, end+1)
			}
			// After any other error, the last line may have been cut short.
			if rest := len(l.unread); rest > maxLineLength || rest > 0 && errors.Is(l.err, io.EOF) {
				return l.take(rest, rest)
			}
			if l.err != nil {
				return "", l.err
			}
		}
		if !wait && !l.neverWait {
			return "", errWouldWait
		}
		l.fill()
		if !l.sniffed && (len(l.unread) >= 2 || l.err != nil) {
			l.sniff()
		}
	}
}

// lineEnd searches in steps, so that a list with one kind of ending is not
// searched to the end of the buffer for the other kind at every line.
func lineEnd(text []byte) int {
	const step = 256
	for start := 0; start < len(text); start += step {
		part := text[start:min(start+step, len(text))]
		lf := bytes.IndexByte(part, '\n')
		if lf >= 0 {
			part = part[:lf]
		}
		if cr := bytes.IndexByte(part, '\r'); cr >= 0 {
			return start + cr
		}
		if lf >= 0 {
			return start + lf
		}
	}
	return -1
}

func (l *lineReader) take(length, used int) (string, error) {
	l.number++
	if length > maxLineLength {
		return "", &LineError{l.number, errLineTooLong}
	}
	// Each of several joined files may bring its own mark.
	line := strings.TrimPrefix(string(l.unread[:length]), byteOrderMark)
	l.unread = l.unread[used:]
	// The decoder puts U+FFFD in place of damage, which would alter a key.
	if l.utf16 && strings.Contains(line, "\ufffd") {
		return "", &LineError{l.number, errors.New("the UTF-16 text is damaged or has U+FFFD; save the list as UTF-8")}
	}
	return line, nil
}

func (l *lineReader) fill() {
	kept := copy(l.buffer, l.unread)
	n, err := l.input.Read(l.buffer[kept:])
	l.unread, l.err = l.buffer[:kept+n], err
}

// sniff tells the encoding from the first two bytes: a byte order mark, or the
// zero half of an ASCII character.
func (l *lineReader) sniff() {
	l.sniffed = true
	head := l.unread
	for magic, what := range notText {
		if bytes.HasPrefix(head, []byte(magic)) {
			l.unread, l.err = nil, &LineError{1, errors.New("the file is " + what)}
			return
		}
	}
	var order unicode.Endianness
	switch {
	case len(head) < 2:
		return
	case head[0] == 0xff && head[1] == 0xfe, head[0] != 0 && head[1] == 0:
		order = unicode.LittleEndian
	case head[0] == 0xfe && head[1] == 0xff, head[0] == 0 && head[1] != 0:
		order = unicode.BigEndian
	default:
		return
	}
	rest := l.input
	if l.err != nil {
		rest = failedReader{l.err}
	}
	whole := io.MultiReader(bytes.NewReader(bytes.Clone(head)), rest)
	l.input = transform.NewReader(whole, unicode.UTF16(order, unicode.IgnoreBOM).NewDecoder())
	l.unread, l.err, l.utf16 = nil, nil, true
}

type failedReader struct{ err error }

func (f failedReader) Read([]byte) (int, error) { return 0, f.err }
