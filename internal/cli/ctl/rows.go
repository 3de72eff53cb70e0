package ctl

import (
	"cmp"
	"io"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/rivo/uniseg"

	"github.com/placer/placer/internal/cli/keylist"
	"github.com/placer/placer/internal/units"
)

const (
	// rowsPerFlush bounds what a listing buffers in order to align it.
	rowsPerFlush = 4096
	columnGap    = 2
	emptyCell    = "-"
)

// rows prints a table or JSON lines. A row is a call for each column in turn,
// and then end.
//
// Long lists go through here, so nothing allocates for the usual row. A table
// is aligned a flush at a time, and its columns only ever widen.
type rows struct {
	to         io.Writer
	columns    []string
	json       bool
	humanSizes bool

	column   int
	buffered int
	// text is the finished JSON lines, or else the table's cells back to back.
	text   []byte
	cells  []cell
	widths []int
	lines  []byte
	quoted map[string]string
}

type cell struct{ end, width int }

func (s *session) newRows(columns ...string) *rows {
	return &rows{to: s.stdout, columns: columns, json: s.json(), humanSizes: s.stdout.terminal}
}

// begin starts the next cell.
func (r *rows) begin() {
	if !r.json {
		if r.widths == nil {
			r.header()
		}
		return
	}
	opener := byte(',')
	if r.column == 0 {
		opener = '{'
	}
	r.text = append(append(append(r.text, opener, '"'), r.columns[r.column]...), '"', ':')
}

func (r *rows) header() {
	r.widths, r.quoted = make([]int, len(r.columns)), map[string]string{}
	for _, name := range r.columns {
		r.text = append(r.text, strings.ToUpper(name)...)
		r.finish()
	}
	r.column = 0
}

// finish ends the cell that was just appended to text.
func (r *rows) finish() {
	if !r.json {
		start := 0
		if len(r.cells) > 0 {
			start = r.cells[len(r.cells)-1].end
		}
		width := displayWidth(r.text[start:])
		r.cells = append(r.cells, cell{len(r.text), width})
		r.widths[r.column] = max(r.widths[r.column], width)
	}
	r.column++
}

func displayWidth(text []byte) int {
	for _, c := range text {
		if c >= utf8.RuneSelf {
			return uniseg.StringWidth(string(text))
		}
	}
	return len(text)
}

// key adds a key, so that a key list reads it back.
func (r *rows) key(text string) {
	r.begin()
	if r.json {
		r.text = appendJSONString(r.text, text)
	} else {
		r.text = append(r.text, keylist.Quote(text)...)
	}
	r.finish()
}

// name is key for text that repeats down a column, such as a node or a status.
func (r *rows) name(text string) {
	if r.json {
		r.key(text)
		return
	}
	r.begin()
	quoted, known := r.quoted[text]
	if !known {
		if len(r.quoted) >= rowsPerFlush {
			clear(r.quoted)
		}
		quoted = keylist.Quote(text)
		r.quoted[text] = quoted
	}
	r.text = append(r.text, quoted...)
	r.finish()
}

// prose adds text that only people read, and so needs no quotes in a table.
func (r *rows) prose(text string) {
	if r.json || text == "" {
		r.name(text)
		return
	}
	r.begin()
	r.text = append(r.text, printable(text)...)
	r.finish()
}

func (r *rows) number(n uint64) {
	r.begin()
	r.text = strconv.AppendUint(r.text, n, 10)
	r.finish()
}

// size adds a size, which is exact wherever a program might read it.
func (r *rows) size(n uint64) {
	if r.humanSizes && !r.json {
		r.prose(units.FormatSize(n))
	} else {
		r.number(n)
	}
}

func (r *rows) names(list []string) {
	if !r.json {
		r.name(joinCells(list))
		return
	}
	r.begin()
	r.appendArray(list)
	r.finish()
}

func (r *rows) appendArray(list []string) {
	r.text = append(r.text, '[')
	for i, text := range list {
		if i > 0 {
			r.text = append(r.text, ',')
		}
		r.text = appendJSONString(r.text, text)
	}
	r.text = append(r.text, ']')
}

// addrs adds the holders' addresses, and the copies' URLs if there are any. JSON has a
// further field for those, and a table shows each in place of its holder's address.
func (r *rows) addrs(addrs, urls []string) {
	switch {
	case len(urls) == 0:
		r.names(addrs)
	case r.json:
		r.names(addrs)
		r.text = append(r.text, `,"urls":`...)
		r.appendArray(urls)
	default:
		shown := slices.Clone(urls)
		for i := range min(len(shown), len(addrs)) {
			shown[i] = cmp.Or(shown[i], addrs[i])
		}
		r.key(joinCells(shown))
	}
}

// joinCells marks empty items, so that addrs still line up with nodes.
func joinCells(list []string) string {
	if !slices.ContainsFunc(list, func(text string) bool { return text != "" }) {
		return ""
	}
	if slices.Contains(list, "") {
		list = slices.Clone(list)
		for i := range list {
			if list[i] == "" {
				list[i] = emptyCell
			}
		}
	}
	return strings.Join(list, ",")
}

// mark adds a true field that most rows lack. A table has no place for it.
func (r *rows) mark(field string) {
	if r.json {
		r.text = append(append(append(r.text, `,"`...), field...), `":true`...)
	}
}

func (r *rows) end() {
	if r.json {
		r.text = append(r.text, '}', '\n')
	}
	r.column = 0
	r.buffered++
}

// flushIfFull is for listings that do not come in batches.
func (r *rows) flushIfFull() error {
	if r.buffered < rowsPerFlush {
		return nil
	}
	return r.flush()
}

// flush writes the finished rows. No rows print nothing, not even a header.
func (r *rows) flush() error {
	if r.buffered == 0 {
		return nil
	}
	out := r.text
	if !r.json {
		out = r.align()
	}
	_, err := r.to.Write(out)
	r.text, r.cells, r.buffered = r.text[:0], r.cells[:0], 0
	return err
}

func (r *rows) align() []byte {
	out, start := r.lines[:0], 0
	for row := range slices.Chunk(r.cells, len(r.columns)) {
		for column, c := range row {
			out, start = append(out, r.text[start:c.end]...), c.end
			if column < len(row)-1 {
				out = append(out, strings.Repeat(" ", r.widths[column]-c.width+columnGap)...)
			}
		}
		out = append(out, '\n')
	}
	r.lines = out
	return out
}
