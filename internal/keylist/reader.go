// Package keylist streams the lists of keys that commands take with -f: plain,
// separated or padded columns, with or without a header, and JSON lines. It
// refuses a line that has two readings, so that no key is skipped or cut short.
// docs/key-lists.md describes the forms.
package keylist

import (
	"errors"
	"fmt"
	"io"
)

// Columns says what a command needs besides the key. Zero means keys alone.
type Columns uint8

// The columns that a command can need.
const (
	Size Columns = 1 << iota
	Generation
	Nodes
)

// Entry is one line of a list.
type Entry struct {
	// Line counts from 1, and includes blank lines and headers.
	Line int
	// Key is valid, and as it was written: a digest keeps its case.
	Key string
	// Size and Generation are zero unless they are needed. A line whose status
	// is conflict or missing may lack them, and may lack Nodes, as may a lost one.
	Size, Generation uint64
	// Namespace, Nodes and Status are filled whenever the list names them.
	Namespace string
	Nodes     []string
	// Status is the status or state column in lower case, or "".
	Status string
	// Managed is set where the list says that placer keeps the bytes.
	Managed bool
}

// LineError is a fault in the text of a list.
type LineError struct {
	Line  int
	Cause error
}

func (e *LineError) Error() string { return fmt.Sprintf("line %d: %v", e.Line, e.Cause) }

func (e *LineError) Unwrap() error { return e.Cause }

// Reader reads entries in bounded memory. It is not safe for concurrent use.
type Reader struct {
	lines  lineReader
	parser parser

	ready []Entry // parsed, and from next on not yet returned
	next  int
	err   error // follows the ready entries
}

// NewReader returns a reader of entries that have a key and the needed columns.
// It reads nothing until the first call of a method.
func NewReader(r io.Reader, need Columns) *Reader {
	return &Reader{lines: newLineReader(r), parser: parser{need: need}}
}

// Next returns the next entry. The error is io.EOF at the end, a [*LineError]
// for bad text, or else the input's own. After an error it returns that error again.
func (r *Reader) Next() (Entry, error) {
	if r.next == len(r.ready) {
		r.refill(true)
	}
	if r.next == len(r.ready) {
		return Entry{}, r.err
	}
	r.next++
	return r.ready[r.next-1], nil
}

// Buffered reports whether Next will return without waiting for input. Blank
// lines, headers and part of a line do not count as input. A regular file
// never makes Next wait.
func (r *Reader) Buffered() bool {
	if r.next == len(r.ready) {
		r.refill(false)
	}
	return r.next < len(r.ready) || r.err != nil
}

// refill parses up to the next entry. At the top of a list it goes on through
// the lines at hand, as they can show that the first ones were misread.
func (r *Reader) refill(wait bool) {
	r.ready, r.next = r.ready[:0], 0
	for r.err == nil && (len(r.ready) == 0 || r.parser.atTop()) {
		line, err := r.lines.next(wait && len(r.ready) == 0)
		switch {
		case err == nil:
			r.parse(line)
		case errors.Is(err, errWouldWait):
			return
		default:
			r.err = r.parser.finish(err)
		}
	}
}

func (r *Reader) parse(line string) {
	last := len(r.ready)
	r.ready = append(r.ready, Entry{})
	found, err := r.parser.parse(r.lines.number, line, &r.ready[last])
	if found {
		return
	}
	r.ready, r.err = r.ready[:last], err
	if errors.As(err, new(doubtError)) && r.parser.atTop() {
		r.ready = r.ready[:0]
	}
}
