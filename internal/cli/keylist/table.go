package keylist

import (
	"fmt"
	"slices"
	"strings"

	"github.com/placer/placer/internal/units"
)

// header is a line of column names. One of them names the key's column.
type header struct {
	line   string
	sep    separator
	names  []cell
	chosen chosenNames
	index  [roleCount]int // each role's column, or -1
	// known counts the names that this package knows. A quoted name counts for
	// less, because placerctl quotes a key that looks like a column's name.
	known, knownUnquoted int
	// lastKey is the key of the latest line below the header.
	lastKey string
}

// findHeader tries each separator on a line, and returns the header with the most
// known names. It returns nil if no separator makes the line a header.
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
	allPlainWords := true
	for i, name := range names {
		col := columnNamed(name.text)
		if col.rank == 0 {
			if isSize(name.text) || isDigest(name.text) {
				return nil
			}
			allPlainWords = allPlainWords && !strings.ContainsAny(name.text, "./0123456789")
			continue
		}
		if h.chosen.offer(name.text, col) {
			h.index[col.role] = i
		}
		if col.role.isToolMetadata() {
			continue // counting these would make a header of the key "file type"
		}
		h.known++
		if !name.quoted {
			h.knownUnquoted++
		}
	}
	// One known word does not make a header of "file one" or "name,v2.txt".
	if h.index[keyRole] < 0 || h.known == 1 && len(names) > 1 && (sep == blanks || !allPlainWords) {
		return nil
	}
	if len(names) == 1 && (sep.isBlank() || sep == '\t') {
		h.sep = wholeLine
	}
	return h
}

// check fails if a needed column is missing, or two columns could hold the same thing.
func (h *header) check(need Columns) error {
	for _, c := range []struct {
		flag Columns
		role role
	}{{Size, sizeRole}, {Generation, generationRole}, {Nodes, nodesRole}} {
		if need&c.flag != 0 && h.index[c.role] < 0 {
			return fmt.Errorf("the header has no %s column; add one, or name it %[1]q", roleNames[c.role])
		}
	}
	return h.chosen.checkTies(need)
}

// isKeyAlone reports whether the header is one word that is unlikely to be a key.
func (h *header) isKeyAlone() bool {
	return len(h.names) == 1 && h.knownUnquoted == 1 && isOneOf(h.names[0].text, "key", "digest", "hash")
}

// repeats reports whether other is the same header, however it is padded.
func (h *header) repeats(other *header) bool {
	return slices.EqualFunc(h.names, other.names, func(a, b cell) bool { return a.text == b.text && a.quoted == b.quoted })
}

// read reads a line below the header, with scratch as room for its cells.
func (h *header) read(scratch []cell, line string, need Columns, entry *Entry) error {
	cells, err := split(scratch, line, h.sep)
	// People who align by hand leave one space after a long cell.
	bySpaces := h.sep == blanks || h.sep == padding && len(cells) != len(h.names)
	if bySpaces {
		cells, err = h.splitAtSpaces(scratch, line)
	}
	if err != nil {
		return err
	}
	// Where spaces separate cells, a missing one moves the later ones left, perhaps into the key's column.
	shifted := bySpaces && len(cells) < len(h.names) && h.index[keyRole] > 0
	if len(cells) > len(h.names) || shifted {
		return fmt.Errorf("the line has %d columns and the header has %d; put double quotes around a cell that contains %v",
			len(cells), len(h.names), h.sep)
	}
	var f fields
	for r, index := range h.index {
		if 0 <= index && index < len(cells) {
			f.set(role(r), cells[index])
		}
	}
	// A size column that holds no size shows that the line does not fit the header.
	if need&Size == 0 && f.size != "" && !isDelimited(f.key) {
		if h.sep.isBlank() && !isSize(f.size) || need&Strict != 0 && !startsWithDigit(f.size) {
			return errKeyEnd(line, h.sep)
		}
	}
	// du prints the size first, and each folder after its files.
	sizeIsFirst := h.index[sizeRole] == 0
	if need&Strict != 0 && sizeIsFirst && !f.key.quoted && strings.HasPrefix(h.lastKey, f.key.text+"/") {
		return errFolder(f.key.text)
	}
	h.lastKey = f.key.text
	return f.toEntry(entry, need)
}

func (h *header) splitAtSpaces(scratch []cell, line string) ([]cell, error) {
	size, last := h.index[sizeRole], len(h.names)-1
	if h.index[keyRole] == last {
		return splitKeyLast(scratch, line, last)
	}
	cells, err := split(scratch, line, blanks)
	if size >= 0 && h.index[unitRole] < 0 && (len(cells) > len(h.names) || size+1 < len(cells) && len(cells[size+1].text) > 1) {
		cells = joinUnit(cells, size)
	}
	return cells, err
}

// splitKeyLast cuts the columns before the key, and gives the key the rest of the line.
func splitKeyLast(cells []cell, line string, before int) (_ []cell, err error) {
	rest := line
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
