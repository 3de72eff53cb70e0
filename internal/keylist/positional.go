package keylist

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/placer/placer/internal/units"
	"github.com/placer/placer/placement"
)

var (
	errSpaceBeforeSeparator = errors.New("the line has both a space and another separator after its key; use one kind")

	fileExtension = regexp.MustCompile(`^[^,]*\.[A-Za-z][A-Za-z0-9]{1,3}$`)
	// lastNumber matches text that ends in the first part of a number.
	lastNumber = regexp.MustCompile(`[ ;]\d+(,\d{3})*$`)
)

// positional reads a list without a header: key, size, generation and nodes,
// as far as they are needed. The first entry decides the separator.
type positional struct {
	sep     separator
	decided bool
	// unsure is a line whose key was ended by a separator that a key may
	// contain, on no better ground than that a number followed.
	unsure int
}

// reading is a line as one separator splits it.
type reading struct {
	sep   separator
	entry Entry
	cells int
	// delimited is true if it is certain where the key ends.
	delimited bool
}

// isDelimited reports whether a key shows by itself where it ends.
func isDelimited(key cell) bool { return key.quoted || isDigest(key.text) }

func errKeyEnd(line string, sep separator) error {
	return fmt.Errorf("cannot tell where the key ends in %.80q; put double quotes around a key that contains %v, or add a header",
		strings.TrimSpace(line), sep)
}

// readDigest is a short cut through read for the line that fills lists of
// millions: a digest, the separator and a size in digits.
func (p *positional) readDigest(line string, need Columns, entry *Entry) bool {
	if !p.decided || p.sep == wholeLine || need&^Size != 0 {
		return false
	}
	end := strings.IndexByte(line, byte(p.sep))
	if end < 0 || !isDigest(line[:end]) {
		return false
	}
	size, err := strconv.ParseUint(line[end+1:], 10, 64)
	if err != nil || size > placement.MaxSize {
		return false
	}
	entry.Key, entry.Size = line[:end], size
	return true
}

func (p *positional) read(scratch []cell, number int, line string, need Columns, entry *Entry) (err error) {
	r := reading{sep: p.sep}
	if !p.decided || p.sep == wholeLine {
		r, err = detect(scratch, line, need)
	} else if err = r.read(scratch, line, need); err != nil {
		other, otherErr := detect(scratch, line, need)
		switch {
		case otherErr == nil && other.delimited:
			r, err = other, nil
		case otherErr == nil:
			err = fmt.Errorf("%w (the lines above are separated by %v; use the same here)", err, p.sep)
		}
	}
	switch {
	case err != nil:
		return err
	case !p.decided && r.cells == 1 && !r.delimited && strings.Contains(r.entry.Key, " "):
		// Words and then empty cells are how a spreadsheet saves a title.
		return errKeyEnd(line, blanks)
	case !p.decided:
		p.sep, p.decided = r.sep, true
	case p.sep == wholeLine && r.sep != wholeLine && !r.delimited:
		return errKeyEnd(line, r.sep)
	}
	if r.cells > 1 && !r.delimited && p.unsure == 0 {
		p.unsure = number
	}
	if r.cells == 1 && p.unsure > 0 && (p.sep == blanks || !strings.HasSuffix(trimRight(line), string(rune(p.sep)))) {
		return doubtError{fmt.Errorf("this key is alone, so line %d may be one key and not a key and a size; "+
			"put double quotes around the key there, or add a header", p.unsure)}
	}
	*entry = r.entry
	return nil
}

// detect finds the one separator with which a line makes sense.
func detect(scratch []cell, line string, need Columns) (reading, error) {
	text := trimRight(trimLeft(line, true))
	if !strings.ContainsAny(text, "\t;, ") {
		r := reading{sep: wholeLine}
		return r, r.read(scratch, text, need)
	}
	if cells, err := split(scratch, text, wholeLine); err == nil && len(cells) == 1 && cells[0].quoted {
		r := reading{sep: wholeLine}
		return r, r.read(scratch, text, need)
	}
	var good []reading
	var firstErr error
	for _, sep := range separatorsIn(text) {
		r := reading{sep: sep}
		err := r.read(scratch, text, need)
		switch {
		case err != nil:
		case sep == '\t':
			return r, nil // no key has a tab
		case sep == blanks && !r.delimited && strings.ContainsAny(r.entry.Key[len(r.entry.Key)-1:], ",;") && len(good) > 0:
			// "a, 100" has a space after its comma.
		case sep == ',' && !r.delimited && splitsNumber(r.entry.Key, text):
			if err = errTwoReadings(text); len(good) > 0 && !good[0].delimited {
				return reading{}, err
			}
		default:
			good = append(good, r)
		}
		if firstErr == nil || err != nil && (errors.Is(firstErr, errAfterQuote) || errors.Is(firstErr, errSpaceBeforeSeparator)) {
			firstErr = err
		}
	}
	if len(good) == 0 {
		return reading{}, firstErr
	}
	if i := slices.IndexFunc(good, func(r reading) bool { return r.delimited }); i >= 0 {
		return good[i], nil
	}
	if slices.ContainsFunc(good, func(r reading) bool { return r.entry.Key != good[0].entry.Key }) {
		return reading{}, errTwoReadings(text)
	}
	return good[0], nil
}

func errTwoReadings(line string) error {
	return fmt.Errorf("%.80q can be split in two ways; put double quotes around the key, or add a header", line)
}

// separatorsIn lists the separators in a line: tabs, then the others as they appear.
func separatorsIn(line string) (found []separator) {
	if strings.Contains(line, "\t") {
		found = append(found, '\t')
	}
	for _, b := range []byte(line) {
		if (b == ',' || b == ';' || b == ' ') && !slices.Contains(found, separator(b)) {
			found = append(found, separator(b))
		}
	}
	return found
}

// splitsNumber reports whether the comma after key may be inside a number, as in "a 1,5 MB".
func splitsNumber(key, line string) bool {
	rest := strings.TrimPrefix(line, key+",")
	digits := leadingDigits(rest)
	return 1 <= digits && digits <= 3 && lastNumber.MatchString(key)
}

func (r *reading) read(scratch []cell, line string, need Columns) error {
	cells, err := split(scratch, line, r.sep)
	if err != nil {
		return err
	}
	if len(cells) == 0 {
		return errors.New("the key is empty")
	}
	if r.sep == blanks && len(cells) > 1 && !cells[1].quoted && strings.IndexAny(cells[1].text, ",;") == 0 {
		return errSpaceBeforeSeparator
	}
	f := fields{key: cells[0]}
	r.cells, r.delimited = len(cells), r.sep == '\t' || isDelimited(f.key)
	if r.sep == blanks && !r.delimited && len(cells) > 1 {
		r.delimited = strings.HasPrefix(trimLeft(line, true)[len(f.key.text):], "\t")
	}

	rest := cells[1:]
	if need != Generation && len(rest) > 0 {
		// A last column of one letter is a node, not a unit.
		if r.sep == blanks && (need&Nodes == 0 || len(rest) != 2 || len(rest[1].text) > 1) {
			rest = joinUnit(rest, 0)
		}
		f.size, rest = rest[0].value(), rest[1:]
	}
	if need&Generation != 0 && len(rest) > 0 {
		f.generation, rest = rest[0].value(), rest[1:]
	}
	if need&Nodes != 0 && len(rest) > 0 {
		f.list, rest = rest[0].value(), rest[1:]
	}
	if r.sep == blanks && !r.delimited && len(cells) > 1 && need != Generation && !startsWithDigit(strings.TrimLeft(f.size, "+-.")) {
		return fmt.Errorf("%.80q is not a size, so %w", cells[1].text, errKeyEnd(line, blanks))
	}
	if err := f.fill(&r.entry, need); err != nil {
		return err
	}
	if need == 0 && r.cells > 1 && !r.delimited && (!isSize(f.size) || r.sep == blanks && readsAsName(f.size, rest)) {
		return errKeyEnd(line, r.sep)
	}
	if len(rest) == 0 {
		return nil
	}
	return r.checkExtra(line, f.size, rest, need)
}

// readsAsName reports whether the words after a key are more likely the rest
// of it, as in "track 01" or "part 2 final.txt", than a size and nodes.
func readsAsName(size string, rest []cell) bool {
	return len(size) > 1 && size[0] == '0' && startsWithDigit(size[1:]) ||
		len(rest) > 1 || len(rest) == 1 && fileExtension.MatchString(rest[0].text)
}

// checkExtra refuses to pass over cells that may belong to a needed column.
func (r *reading) checkExtra(line, size string, extra []cell, need Columns) error {
	hasNumber := slices.ContainsFunc(extra, func(c cell) bool { return isSize(c.text) })
	next := extra[0].text
	digits := leadingDigits(next)
	switch {
	case need&Nodes != 0:
		return errors.New(`more columns follow the nodes; join the nodes as "a,b" in double quotes, or add a header`)
	case need&Generation != 0 && hasNumber:
		return errors.New("more than one column could be the generation; add a header")
	case hasNumber && r.sep == blanks && !r.delimited:
		return errKeyEnd(line, blanks)
	case need != Size:
		return nil
	case len(next) > 1 && units.IsUnit(next), r.sep != '\t' && r.sep != ';' && leadingDigits(size) == len(size) &&
		len(size) <= 3 && 1 <= digits && digits <= 3 && isSize(next) && (r.sep == ',' || digits == 3):
		return fmt.Errorf("%q may be part of the size %q; write the size as one cell, or add a header", next, size)
	}
	return nil
}
