package keylist

import (
	"bufio"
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
	errWouldWait   = errors.New("no whole line has arrived yet")
	errLineTooLong = fmt.Errorf("the line is longer than %d bytes; write one entry a line", maxLineLength)
)

// binaryFormats maps the first bytes of files that people mistake for lists to what they are.
var binaryFormats = map[string]string{
	"PK\x03\x04":       "a workbook or a zip file; save the list as CSV",
	"\xd0\xcf\x11\xe0": "a workbook; save the list as CSV",
	"\x1f\x8b":         "compressed; pipe it through gunzip",
	"\x28\xb5\x2f\xfd": "compressed; pipe it through unzstd",
}

// lineReader cuts UTF-8 or UTF-16 into lines at LF, CRLF or CR. Unlike a
// bufio.Scanner, it can be asked for a line without the risk of waiting.
type lineReader struct {
	input         io.Reader
	isRegularFile bool  // reading such a file never waits
	err           error // the error from input, returned once unread is used up

	buffer, unread []byte
	number         int // of the line last returned
	afterCR        bool
	started, utf16 bool
}

func newLineReader(input io.Reader) lineReader {
	l := lineReader{input: input, buffer: make([]byte, bufferSize)}
	if file, ok := input.(interface{ Stat() (fs.FileInfo, error) }); ok {
		info, err := file.Stat()
		l.isRegularFile = err == nil && info.Mode().IsRegular()
	}
	return l
}

// next returns a line without its ending. If wait is false and no whole line has
// arrived, it returns errWouldWait.
func (l *lineReader) next(wait bool) (string, error) {
	for {
		if l.afterCR && len(l.unread) > 0 {
			l.unread = bytes.TrimPrefix(l.unread, []byte("\n"))
			l.afterCR = false
		}
		if end := l.lineEnd(); end >= 0 {
			l.afterCR = l.unread[end] == '\r'
			return l.take(end, end+1)
		}
		// Only at the end of the input is a last line without an ending known to be whole.
		if rest := len(l.unread); rest > maxLineLength || rest > 0 && errors.Is(l.err, io.EOF) {
			return l.take(rest, rest)
		}
		if l.err != nil {
			return "", l.err
		}
		if !wait && !l.isRegularFile {
			return "", errWouldWait
		}
		l.fill()
	}
}

// lineEnd returns the index of the first CR or LF in unread, or -1. It looks at
// a short stretch first, because IndexByte is several times as fast as IndexAny.
func (l *lineReader) lineEnd() int {
	const usualLength = 256
	lf := bytes.IndexByte(l.unread[:min(usualLength, len(l.unread))], '\n')
	if lf >= 0 && bytes.IndexByte(l.unread[:lf], '\r') < 0 {
		return lf
	}
	return bytes.IndexAny(l.unread, "\r\n")
}

// take returns the next length bytes as a line, and consumes used bytes.
func (l *lineReader) take(length, used int) (string, error) {
	l.number++
	// Each of several joined files may bring its own byte order mark.
	line := strings.TrimPrefix(string(l.unread[:length]), byteOrderMark)
	l.unread = l.unread[used:]
	if err := l.checkText(line); err != nil {
		return "", &LineError{l.number, err}
	}
	return line, nil
}

func (l *lineReader) checkText(line string) error {
	if l.number == 1 {
		for magic, what := range binaryFormats {
			if strings.HasPrefix(line, magic) {
				return errors.New("the file is " + what)
			}
		}
	}
	switch {
	case len(line) > maxLineLength:
		return errLineTooLong
	case strings.Contains(line, "\x00"):
		return errors.New("the line has a NUL byte; save the list as UTF-8, with one entry a line")
	case l.utf16 && strings.Contains(line, "\ufffd"):
		// The decoder puts U+FFFD in place of damage, which would alter a key.
		return errors.New("the UTF-16 text is damaged or has U+FFFD; save the list as UTF-8")
	}
	return nil
}

func (l *lineReader) fill() {
	if !l.started {
		l.started = true
		if l.err = l.chooseDecoder(); l.err != nil {
			return
		}
	}
	kept := copy(l.buffer, l.unread)
	n, err := l.input.Read(l.buffer[kept:])
	l.unread, l.err = l.buffer[:kept+n], err
}

// chooseDecoder decodes the input by its byte order mark. UTF-8 bypasses the
// decoder, which waits for three bytes and so would stall a pipe that sends "a\n".
func (l *lineReader) chooseDecoder() error {
	buffered := bufio.NewReaderSize(l.input, maxLineLength)
	first, err := buffered.Peek(1)
	l.input = buffered
	l.utf16 = err == nil && first[0] >= 0xfe // UTF-8 has no such byte
	if l.utf16 {
		l.input = transform.NewReader(buffered, unicode.BOMOverride(transform.Nop))
	}
	return err
}
