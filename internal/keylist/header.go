package keylist

import (
	"fmt"
	"slices"
	"strings"
)

// header is a line of column names, one of them for the key.
type header struct {
	line   string
	sep    separator
	names  []cell
	claims claims
	index  [roleCount]int // -1 for a role without a column
	// known counts the names that have a meaning, and bare those of them without quotes.
	known, bare int
}

// findHeader returns the first reading of a line that knows every name, or else
// the one that knows the most, or nil.
func findHeader(line string, separators []separator) (best *header) {
	text := strings.TrimPrefix(line, "#")
	for _, sep := range separators {
		h := readHeader(text, sep)
		if h != nil && (best == nil || h.known > best.known) && (text == line || h.known > 1) {
			best = h
		}
		if best != nil && best.known == len(best.names) {
			break
		}
	}
	return best
}

func readHeader(line string, sep separator) *header {
	if sep != wholeLine && cellEnd(line, sep) == len(line) {
		return nil
	}
	names, err := split(nil, line, sep)
	if err != nil {
		return nil
	}
	h := &header{line: line, sep: sep, names: names}
	for r := range h.index {
		h.index[r] = -1
	}
	words := true
	for i, name := range names {
		col := columnNamed(name.text)
		if col.rank == 0 {
			if isSize(name.text) || isDigest(name.text) {
				return nil
			}
			words = words && !strings.ContainsAny(name.text, "./0123456789")
			continue
		}
		h.known++
		if !name.quoted {
			h.bare++
		}
		if h.claims.add(name.text, col) {
			h.index[col.role] = i
		}
	}
	// One known word does not make a header of "file one" or "name,v2.txt".
	if h.index[keyRole] < 0 || h.known == 1 && len(names) > 1 && (sep == blanks || !words) {
		return nil
	}
	if len(names) == 1 && (sep.isBlank() || sep == '\t') {
		h.sep = wholeLine
	}
	return h
}

// check refuses a header that lacks a needed column or has two for one role.
func (h *header) check(need Columns) error {
	for _, c := range []struct {
		flag Columns
		role role
	}{{Size, sizeRole}, {Generation, generationRole}, {Nodes, nodesRole}} {
		if need&c.flag != 0 && h.index[c.role] < 0 {
			return fmt.Errorf("the header has no %s column; add one, or name it %[1]q", roleNames[c.role])
		}
	}
	return h.claims.check(need)
}

// repeats reports whether other is the same header, however it is padded.
func (h *header) repeats(other *header) bool { return slices.Equal(h.names, other.names) }

// read reads a line below the header, with scratch as room for its cells.
func (h *header) read(scratch []cell, line string, need Columns, entry *Entry) error {
	cells, err := split(scratch, line, h.sep)
	bySpaces := h.sep == blanks
	if h.sep == padding && len(cells) != len(h.names) {
		// People who align by hand leave one space after a long cell.
		cells, err = split(scratch, line, blanks)
		bySpaces = true
	}
	if err != nil {
		return err
	}
	size := h.index[sizeRole]
	if bySpaces && size >= 0 && h.index[unitRole] < 0 &&
		(len(cells) > len(h.names) || size+1 < len(cells) && len(cells[size+1].text) > 1) {
		cells = joinUnit(cells, size)
	}
	var f fields
	for r, index := range h.index {
		if 0 <= index && index < len(cells) {
			f.set(role(r), cells[index])
		}
	}
	// Between spaces an empty cell leaves no trace, so the later ones shift.
	shifted := bySpaces && len(cells) < len(h.names) && h.index[keyRole] > 0
	if len(cells) > len(h.names) && h.sep != '\t' || shifted {
		return fmt.Errorf("the line has %d columns and the header has %d; put double quotes around a cell that contains %v",
			len(cells), len(h.names), h.sep)
	}
	// A size column that holds no size is the rest of the key.
	if need&Size == 0 && bySpaces && f.size != "" && !isSize(f.size) && !isDelimited(f.key) {
		return errKeyEnd(line, blanks)
	}
	return f.fill(entry, need)
}
