package keylist

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/placer/placer/internal/units"
)

// headerlessTable makes the table of a list without a header from its first entry.
// The columns are the key and then those that the command needs. The separator is
// a tab, or the one after a quoted key or a digest, or the only one before a number.
func headerlessTable(line string, separators []separator, need Columns) (table, error) {
	t := table{sep: wholeLine}
	if need&^Strict == 0 {
		need |= Size // so that locate reads the same file as place
	}
	for _, r := range need.roles() {
		t.width++
		t.layout[r] = t.width
	}
	line = trimBlanks(line)
	if lsTotal.MatchString(line) {
		return t, errors.New("the line may be a total; if it is a key and its size, put the key in double quotes")
	}
	var fitting []separator
	for _, sep := range separators {
		cells, err := split(nil, line, sep)
		switch {
		case err != nil || len(cells) == 0 || sep == padding || len(cells) == 1 && line[len(line)-1] != byte(sep):
		case cells[0].isDelimited():
			t.sep = sep
			return t, nil
		case need&Strict != 0 && toolSize.MatchString(cells[0].text):
			return t, errors.New(`the first column could be a size; start the list with the header "key size" or "size key"`)
		case sep == '\t':
			t.sep = sep
			return t, nil
		case (len(cells) == 1 || startsAsNumber(cells[1].text)) && !endsWithSeparator(cells[0].text):
			t.sep, fitting = sep, append(fitting, sep)
		}
	}
	if len(fitting) > 1 {
		return t, fmt.Errorf("%.80q can be split in two ways; put double quotes around the key, or add a header", line)
	}
	return t, nil
}

// splitByPosition splits a line of a list without a header, and fails unless its columns are certain.
func (t *table) splitByPosition(line string, need Columns) (err error) {
	if t.cells, err = split(t.cells[:0], line, t.sep); err != nil || len(t.cells) == 0 {
		return err
	}
	if t.sep == blanks {
		t.joinUnit()
	}
	extra := t.cells[min(t.width, len(t.cells)):]
	switch {
	case need == 0 && len(t.cells) == 1 && t.sep != wholeLine && t.sep != '\t' && !endsWithSeparator(line):
		return errors.New("this key is alone, so an earlier line may be one key and not a key and a size; put double quotes around such keys, or add a header")
	case !t.keyEndIsCertain(line, need) && !t.cells[0].isDelimited():
		return errKeyEnd(line)
	case need == Strict && len(t.cells) > 1 && !isSize(t.cells[1].text):
		return fmt.Errorf("%.80q is not a size, so the first column may not be the key; add a header", t.cells[1].text)
	case need&Nodes != 0 && len(extra) > 0:
		return errors.New(`more columns follow the nodes; join the nodes as "a,b" in double quotes, or add a header`)
	case need != 0 && slices.ContainsFunc(extra, func(c cell) bool { return isSize(c.text) || len(c.text) > 1 && units.IsUnit(c.text) }):
		return errors.New("a later column could be the generation, the size or part of the size; write the number as one cell, or add a header")
	}
	return nil
}

// keyEndIsCertain reports whether the first cell is the whole key, although keys
// may contain spaces, commas and semicolons.
func (t *table) keyEndIsCertain(line string, need Columns) bool {
	switch {
	case t.sep == '\t':
		return true // no key has a tab
	case t.sep == wholeLine || need == Strict:
		return !strings.ContainsAny(trimBlanks(line), separatorChars)
	case len(t.cells) == 1:
		return need != 0 || !strings.ContainsAny(t.cells[0].text, separatorChars) // a needed column is missing in any case
	case t.sep == blanks && (len(t.cells) > t.width || endsWithSeparator(t.cells[0].text)):
		return false
	}
	next := t.cells[1].text
	if need == 0 {
		return isSize(next) && (next[0] != '0' || !startsWithDigit(next[1:])) // "track 01" is a name
	}
	return t.sep != blanks || startsAsNumber(next)
}

func startsAsNumber(text string) bool {
	return startsWithDigit(text) || startsWithDigit(strings.TrimLeft(text, "+-."))
}

func endsWithSeparator(text string) bool {
	return strings.HasSuffix(text, ",") || strings.HasSuffix(text, ";")
}

// isDelimited reports whether the end of a key is certain, because it is quoted or a digest.
func (c *cell) isDelimited() bool { return c.quoted || isDigest(c.text) }

func errKeyEnd(line string) error {
	return fmt.Errorf(`cannot tell where the key ends in %.80q; put double quotes around a key that contains a space, comma or semicolon, `+
		`or start the list with a header, such as "key" or "key size"`, trimBlanks(line))
}
