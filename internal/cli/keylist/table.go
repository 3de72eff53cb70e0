package keylist

import (
	"fmt"
	"slices"
	"strings"

	"github.com/placer/placer/internal/units"
)

// table says how to read the lines of a list that is not JSON.
type table struct {
	sep    separator
	names  []cell // the header, or nil
	width  int    // the number of columns
	layout layout

	cells   []cell // the latest line's, reused for the next
	lastKey string
}

func (t *table) hasHeader() bool { return t.names != nil }

// countKnown counts the header's known names. Quoted ones are weaker evidence
// of a header, because placerctl quotes a key that looks like a column's name.
func (t *table) countKnown(withQuoted bool) (n int) {
	for _, name := range t.names {
		if isColumnName(name.text) && (withQuoted || !name.quoted) {
			n++
		}
	}
	return n
}

// findHeader reads a line as column names, with the separator that gives the most
// known ones. A header names the key's column, and has no size or digest in it.
func findHeader(line string, separators []separator) (best table, found bool) {
	text := strings.TrimPrefix(line, "#")
	for _, sep := range separators {
		names, err := split(nil, text, sep)
		h := table{sep: sep, names: names, width: len(names), layout: layoutOf(names)}
		known := h.countKnown(true)
		switch {
		case err != nil || h.layout[keyRole] == 0 || known <= best.countKnown(true):
		case sep != wholeLine && (cellEnd(text, sep) == len(text) || len(names) == 1 && (sep.isBlank() || sep == '\t')):
		case slices.ContainsFunc(names, func(c cell) bool { return isSize(c.text) || isDigest(c.text) }):
		// One known word does not make a header of "#name", "file one" or "name,v2.txt".
		case known == 1 && (text != line || sep == blanks || len(names) > 1 && strings.ContainsAny(text, "./")):
		default:
			best, found = h, true
		}
		if found && best.countKnown(true) == best.width {
			break
		}
	}
	return best, found
}

// checkHeader fails if a needed column is missing, or two columns could hold the same thing.
func (t *table) checkHeader(need Columns) error {
	for _, r := range need.roles() {
		if t.layout[r] == 0 {
			return fmt.Errorf("the header has no %s column; add one, or name it %[1]q", roleNames[r])
		}
	}
	return t.layout.checkTies(t.names, need)
}

// read fills entry from a line.
func (t *table) read(line string, need Columns, entry *Entry) (err error) {
	if t.hasHeader() {
		err = t.splitUnderHeader(line)
	} else {
		err = t.splitByPosition(line, need)
	}
	if err != nil {
		return err
	}
	r := row{t.cells, &t.layout}
	key, size := r.cell(keyRole), r.text(sizeRole)
	// A size column that holds no size shows that the line does not fit the header.
	if need&Size == 0 && size != "" && (need&Strict != 0 && !startsWithDigit(size) || t.sep.isBlank() && !isSize(size)) && !key.isDelimited() {
		return errKeyEnd(line)
	}
	// du prints the size first, and each folder after its files.
	if need&Strict != 0 && t.layout[sizeRole] == 1 && !key.quoted && strings.HasPrefix(t.lastKey, key.text+"/") {
		return errFolder(key.text)
	}
	t.lastKey = key.text
	return r.toEntry(entry, need)
}

func (t *table) splitUnderHeader(line string) (err error) {
	t.cells, err = split(t.cells[:0], line, t.sep)
	// People who align by hand leave one space after a long cell.
	bySpaces := t.sep == blanks || t.sep == padding && len(t.cells) != t.width
	if bySpaces && t.layout[keyRole] == t.width {
		t.cells, err = splitKeyLast(t.cells[:0], line, t.width-1)
	} else if bySpaces {
		t.cells, err = split(t.cells[:0], line, blanks)
		if t.layout[unitRole] == 0 {
			t.joinUnit()
		}
	}
	// Where spaces separate cells, a missing one moves the later ones left, perhaps into the key's column.
	shifted := bySpaces && len(t.cells) < t.width && t.layout[keyRole] > 1
	if err == nil && (len(t.cells) > t.width || shifted) {
		return fmt.Errorf("the line has %d columns and the header has %d; put double quotes around a cell that contains the separator", len(t.cells), t.width)
	}
	return err
}

// joinUnit merges the size with the next cell if that is a unit, as in "64 KiB".
// A single letter may be a node's name, so it is a unit only on a line with a cell too many.
func (t *table) joinUnit() {
	next := t.layout[sizeRole]
	if next == 0 || next >= len(t.cells) {
		return
	}
	if unit := t.cells[next]; !unit.quoted && units.IsUnit(unit.text) && (len(unit.text) > 1 || len(t.cells) > t.width) {
		t.cells[next-1].text += " " + unit.text
		t.cells = slices.Delete(t.cells, next, next+1)
	}
}

// splitKeyLast cuts the columns before the key, and gives the key the rest of the line.
func splitKeyLast(cells []cell, rest string, before int) (_ []cell, err error) {
	for len(cells) < before {
		var c cell
		if c, rest, err = cutCell(rest, blanks); err != nil || rest == "" {
			return append(cells, c), err
		}
		cells = append(cells, c)
	}
	text := trimIndent(rest, blanks)
	word, _, hasMore := strings.Cut(text, " ")
	if rest[0] != '\t' && hasMore && units.IsUnit(word) && isSize(cells[before-1].text+word) {
		return nil, fmt.Errorf("%q could be the size's unit or the start of the key; separate the columns with tabs", word)
	}
	return split(cells, text, wholeLine)
}
