// Package keylist reads the lists of keys that commands take with -f. A list is
// a table, with or without a header, or a JSON object on each line. A line that
// could be read in two ways is refused, so that no key is skipped or cut short.
// docs/key-lists.md describes the forms.
//
// A [Reader] gets lines from lines.go and gives them to parser.go, which decides
// what each line is. table.go, headerless.go or json.go then finds the line's
// cells, and row.go checks them and makes an [Entry].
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
	// Strict is not a column. It is for a command that deletes or records what
	// another tool has listed. It refuses more lines as ambiguous:
	// "invoices 2023" may be a name, and "1200 7" a size and a name.
	Strict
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
	// Folder is set where the list says that the key is a folder and not an object.
	Folder bool
}

// LineError is a fault in the text of a list. A later line can show that an
// earlier one was misread, so entries from Line on may have been returned already.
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

	entry Entry
	ready bool  // entry has not been returned yet
	err   error // ends the list
}

// NewReader returns a reader of entries that have a key and the needed columns.
// It reads nothing until the first call of a method.
func NewReader(r io.Reader, need Columns) *Reader {
	return &Reader{lines: lineReader{input: r}, parser: parser{need: need, separators: anySeparator}}
}

// Next returns the next entry. The error is io.EOF at the end, a [*LineError]
// for bad text, or else the input's own. After an error it returns that error again.
func (r *Reader) Next() (Entry, error) {
	r.advance(true)
	if !r.ready {
		return Entry{}, r.err
	}
	r.ready = false
	return r.entry, nil
}

// Buffered reports whether Next will return without waiting for input. Blank
// lines, headers and part of a line do not count as input.
func (r *Reader) Buffered() bool {
	r.advance(false)
	return r.ready || r.err != nil
}

// advance parses lines until an entry is ready or the list ends.
func (r *Reader) advance(wait bool) {
	for !r.ready && r.err == nil {
		line, err := r.lines.next(wait)
		switch {
		case err == nil:
			r.entry = Entry{}
			r.ready, r.err = r.parser.parse(r.lines.number, line, &r.entry)
		case errors.Is(err, errWouldWait):
			return
		default:
			r.err = r.parser.finish(err)
		}
	}
}
