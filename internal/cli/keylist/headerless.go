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

const separatorChars = "\t;, "

var (
	// toolSize matches a size as du, ls and rclone print it.
	toolSize = regexp.MustCompile(`^(0|[1-9]\d*)([.,]\d+)?[KMGT]?$`)
	// commaInNumber matches a line whose first comma may be inside a size, as in "a 1,5 MB".
	commaInNumber = regexp.MustCompile(`^[^,]*[ ;]\d+,\d{1,3}(\D|$)`)
)

// headerless reads a list without a header. Its columns are key and generation,
// or key, size and nodes. The first entry decides the separator.
type headerless struct {
	sep     separator
	decided bool
	// assumedLine is the first line on which a key was assumed to end at a
	// separator because a number followed.
	assumedLine int
}

// isDelimited reports whether the end of a key is certain, because it is quoted or a digest.
func isDelimited(key cell) bool { return key.quoted || isDigest(key.text) }

func errKeyEnd(line string, sep separator) error {
	return fmt.Errorf(`cannot tell where the key ends in %.80q; put double quotes around a key that contains %v, `+
		`or start the list with a header, such as "key" or "key size"`, strings.TrimSpace(line), sep)
}

// readDigest is a fast path for the usual line of a very long list: a digest, the
// separator and a size in digits. It returns false for any other line.
func (p *headerless) readDigest(line string, need Columns, entry *Entry) bool {
	if !p.decided || p.sep == wholeLine || need&(Generation|Nodes) != 0 {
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

func (p *headerless) read(scratch []cell, number int, line string, need Columns, entry *Entry) (err error) {
	sep := p.sep
	if !p.decided {
		if sep, err = detectSeparator(scratch, line, need); err != nil {
			return err
		}
	}
	cells, err := readByPosition(scratch, line, sep, need, entry)
	if err != nil {
		if other, otherErr := detectSeparator(scratch, line, need); otherErr == nil && other != sep && sep != wholeLine {
			return fmt.Errorf("%w (the lines above are separated by %v; use the same here)", err, sep)
		}
		return err
	}
	key, alone := cells[0], len(cells) == 1
	if !p.decided && need&Strict != 0 && !alone && !isDelimited(key) && toolSize.MatchString(key.text) {
		return errors.New(`either number could be the key; start the list with the header "key size" or "size key"`)
	}
	p.sep, p.decided = sep, true
	switch {
	case p.assumedLine == 0 && !alone && sep != '\t' && !isDelimited(key):
		p.assumedLine = number
	case p.assumedLine > 0 && alone && (sep == blanks || !strings.HasSuffix(line, string(rune(sep)))):
		return &LineError{p.assumedLine, fmt.Errorf("this may be one key and not a key and a size, since the key on line %d is alone; "+
			"put double quotes around the key, or add a header", number)}
	}
	return nil
}

// detectSeparator returns the only separator with which a line is a good entry.
func detectSeparator(scratch []cell, line string, need Columns) (separator, error) {
	text := trimBlanks(line)
	if cells, err := split(scratch, text, wholeLine); err == nil && len(cells) == 1 && isLoneKey(cells[0]) {
		return wholeLine, nil
	}
	if strings.Contains(text, "\t") {
		return '\t', nil // no key has a tab
	}
	var good []separator
	var firstErr error
	for _, sep := range separatorsIn(text) {
		cells, err := readByPosition(scratch, text, sep, need, new(Entry))
		switch {
		case err == nil && isDelimited(cells[0]):
			return sep, nil
		case err == nil:
			good = append(good, sep)
		case firstErr == nil || errors.Is(firstErr, errAfterQuote):
			firstErr = err
		}
	}
	commaIsInDoubt := slices.Contains(good, ',') && commaInNumber.MatchString(text)
	switch {
	case len(good) == 1 && !commaIsInDoubt:
		return good[0], nil
	case len(good) > 1 || commaIsInDoubt && firstErr == nil:
		return 0, fmt.Errorf("%.80q can be split in two ways; put double quotes around the key, or add a header", text)
	case firstErr == nil:
		return wholeLine, nil // the quotes are faulty, and reading the line will say how
	}
	return 0, firstErr
}

func isLoneKey(key cell) bool { return key.quoted || !strings.ContainsAny(key.text, separatorChars) }

// separatorsIn lists the separators in a line without tabs, in the order in which they appear.
func separatorsIn(line string) (found []separator) {
	for _, b := range []byte(line) {
		if (b == ',' || b == ';' || b == ' ') && !slices.Contains(found, separator(b)) {
			found = append(found, separator(b))
		}
	}
	return found
}

// readByPosition fills entry from a line, and returns the line's cells.
func readByPosition(scratch []cell, line string, sep separator, need Columns, entry *Entry) ([]cell, error) {
	cells, err := split(scratch, line, sep)
	switch {
	case err != nil:
		return nil, err
	case len(cells) == 0:
		return nil, errors.New("the key is empty")
	case sep == blanks && len(cells) > 1 && !cells[1].quoted && strings.IndexAny(cells[1].text, ",;") == 0:
		return nil, errors.New("the line has both a space and another separator after its key; use one kind")
	case sep == wholeLine && !isLoneKey(cells[0]):
		return nil, errKeyEnd(line, separator(cells[0].text[strings.IndexAny(cells[0].text, separatorChars)]))
	}
	// For import, a last column of one letter is a node and not a unit.
	if sep == blanks && (need&Nodes == 0 || len(cells) != 3 || len(cells[2].text) > 1) {
		cells = joinUnit(cells, 1)
	}
	f, extra := fields{key: cells[0]}, cells[1:]
	take := func(into *string) {
		if len(extra) > 0 {
			*into, extra = extra[0].value(), extra[1:]
		}
	}
	if need&^Strict != Generation {
		take(&f.size)
	}
	if need&Generation != 0 {
		take(&f.generation)
	}
	if need&Nodes != 0 {
		take(&f.nodeList)
	}
	if sep != '\t' && sep != wholeLine && !isDelimited(f.key) && !endsKey(line, sep, &f, extra, need) {
		return nil, errKeyEnd(line, sep)
	}
	if need == Strict && len(cells) > 1 && !isSize(f.size) {
		return nil, fmt.Errorf("%.80q is not a size, so the first column may not be the key; add a header", cells[1].text)
	}
	if err := f.toEntry(entry, need); err != nil {
		return nil, err
	}
	return cells, checkExtra(sep, f.size, extra, need)
}

// endsKey reports whether it is safe to end the key at the line's first space,
// comma or semicolon, although keys may contain those.
func endsKey(line string, sep separator, f *fields, extra []cell, need Columns) bool {
	if need == Strict {
		return !strings.ContainsAny(trimBlanks(line), separatorChars)
	}
	if sep != blanks {
		return need != 0 || isSize(f.size) || f.size == "" && isLoneKey(f.key)
	}
	if strings.ContainsAny(f.key.text[len(f.key.text)-1:], ",;") {
		return false // "a, 100" has a space after its comma
	}
	if need != 0 {
		return len(extra) == 0 && (f.size == "" || startsWithDigit(strings.TrimLeft(f.size, "+-.")))
	}
	// A look-up may be given a list with sizes and nodes, but "track 01" and "part 2 final.txt" are names.
	hasNodes := len(extra) == 1 && !strings.Contains(extra[0].text, ".") && !isSize(extra[0].text)
	isSized := isSize(f.size) && (f.size[0] != '0' || leadingDigits(f.size) == 1)
	return f.size == "" || isSized && (len(extra) == 0 || hasNodes)
}

// checkExtra fails if the cells after the needed columns could be, or continue, a needed one.
func checkExtra(sep separator, size string, extra []cell, need Columns) error {
	if len(extra) == 0 || need == 0 {
		return nil
	}
	next := extra[0].text
	hasNumber := slices.ContainsFunc(extra, func(c cell) bool { return isSize(c.text) })
	continuesNumber := (sep == ',' || sep == blanks) && len(size) <= 3 && isSize(next) && leadingDigits(next) <= 3
	switch {
	case need&Nodes != 0:
		return errors.New(`more columns follow the nodes; join the nodes as "a,b" in double quotes, or add a header`)
	case need&Generation != 0 && hasNumber:
		return errors.New("more than one column could be the generation; add a header")
	case need&Size != 0 && (continuesNumber || len(next) > 1 && units.IsUnit(next)):
		return fmt.Errorf("%q may be part of the size %q; write the size as one cell, or add a header", next, size)
	case need&Strict != 0 && hasNumber:
		return errors.New("more than one column could be the size; add a header")
	}
	return nil
}
