package keylist

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"regexp"
	"slices"
	"strings"
)

// maxTitleLines is how many lines may stand above a header, not counting blank ones.
const maxTitleLines = 5

// blankLine also matches a spreadsheet's empty row, which is separators alone.
var blankLine = regexp.MustCompile(`^[ \t,;]*(""([ \t,;]+|$))*$`)

// parser decides whether each line is an entry, a header, a title or blank.
type parser struct {
	need       Columns
	separators []separator // those that the list may use
	table      table       // set by the latest header, or else by the first entry
	isJSON     bool        // the first entry was JSON

	entries, firstEntryLine int
	sizeSum                 uint64

	// Bad lines at the top are a title if a header follows them. If none does,
	// the list fails with titleErr, the error of the first.
	titleLines int
	titleErr   error

	// unclosed is the start of an entry whose quoted cell goes on in the next line.
	unclosed     string
	unclosedLine int
}

// parse reads one line, and reports whether it filled entry. Its errors are of type *LineError.
func (p *parser) parse(number int, line string, entry *Entry) (bool, error) {
	if p.unclosed != "" {
		number, line, p.unclosed = p.unclosedLine, p.unclosed+"\n"+line, ""
	}
	if isSepLine(line) {
		p.separators = []separator{separator(line[len("sep=")]), wholeLine}
		return false, nil
	}
	err := p.readEntry(line, entry)
	// A header either fails as an entry, or gives one whose key is a column's name.
	if err != nil || p.entries == 0 || entry.Size == 0 && isColumnName(entry.Key) {
		if h, found := findHeader(line, p.separators); found && p.accepts(&h) {
			return false, p.useHeader(number, line, h)
		}
	}
	if err != nil {
		return false, p.badLine(number, line, err)
	}
	if p.titleErr != nil {
		return false, p.titleErr
	}
	p.entries++
	p.firstEntryLine = cmp.Or(p.firstEntryLine, number)
	p.sizeSum += entry.Size
	entry.Line = number
	if p.need&Size == 0 {
		entry.Size = 0
	}
	return true, nil
}

func (p *parser) readEntry(line string, entry *Entry) (err error) {
	isObject := isJSON(line)
	if p.entries == 0 {
		p.isJSON = isObject
	}
	switch {
	case isObject && p.isJSON:
		return readJSON(line, p.need, entry)
	case isObject:
		return p.errTitle("a later line is JSON")
	case p.isJSON:
		return errors.New("the line is not a JSON object, as those above it are")
	case p.entries == 0 && !p.table.hasHeader():
		if p.table, err = headerlessTable(line, p.separators, p.need); err != nil {
			return err
		}
	}
	err = p.table.read(line, p.need, entry)
	if err == nil && p.sizeSum > 0 && entry.Size == p.sizeSum && isTotalLabel(entry.Key) && !strings.Contains(line, `"`+entry.Key+`"`) {
		return fmt.Errorf("%q has the sum of the sizes above it; remove this line if it is a total, or else put the key in double quotes", entry.Key)
	}
	return err
}

func isTotalLabel(key string) bool {
	return isOneOf(strings.TrimSuffix(key, ":"), "total", "totals", "grand total", "sum")
}

// isSepLine reports whether the line declares the separator, as Excel's "sep=;" does.
func isSepLine(line string) bool {
	return len(line) > 4 && line[3] == '=' && strings.EqualFold(line[:3], "sep") &&
		strings.Contains(",;\t|", line[4:5]) && strings.Trim(line[5:], " ,;\t") == ""
}

// accepts reports whether a line of column names is a header in this place.
// Further down it takes more to be one, so that a key may be called "name".
func (p *parser) accepts(h *table) bool {
	switch {
	case p.table.hasHeader():
		repeats := slices.EqualFunc(p.table.names, h.names, func(a, b cell) bool { return a.text == b.text && a.quoted == b.quoted })
		return repeats || p.table.sep != wholeLine && h.countKnown(false) > 1
	case p.entries == 0 && (p.titleLines == 0 || len(h.names) > 1):
		return true
	case len(h.names) == 1:
		return p.entries <= maxTitleLines && h.countKnown(false) == 1 && isOneOf(h.names[0].text, "key", "digest", "hash")
	}
	return h.countKnown(false) > 1
}

func (p *parser) useHeader(number int, line string, h table) error {
	if p.entries > 0 && !p.table.hasHeader() {
		return p.errTitle(fmt.Sprintf("line %d reads as a header", number))
	}
	p.titleErr = nil
	if err := h.checkHeader(p.need); err != nil {
		return p.badLine(number, line, err) // it may be a title, such as "Objects by name"
	}
	p.table = h
	return nil
}

// errTitle blames the first entry, once a later line shows that it may be a title.
func (p *parser) errTitle(evidence string) error {
	return &LineError{p.firstEntryLine, fmt.Errorf("this reads as an entry, but %s; remove what is not part of the list, and keep to one form", evidence)}
}

// badLine returns the error for a line that is neither an entry nor a header. It
// returns nil if the line is blank, may be a title, or may go on in the next line.
func (p *parser) badLine(number int, line string, cause error) error {
	t := &p.table
	switch {
	case blankLine.MatchString(line):
		return nil
	case errors.As(cause, new(*LineError)):
		return cause
	case errors.Is(cause, errOpenQuote) && len(t.names) > 1 && !t.sep.isBlank() && len(line) < maxLineLength:
		p.unclosed, p.unclosedLine = line, number
		return nil
	}
	err := &LineError{number, addHint(line, t.hasHeader(), cause)}
	if t.hasHeader() || p.entries > 0 {
		return err
	}
	p.titleErr = cmp.Or[error](p.titleErr, err)
	p.titleLines++
	firstWord := line[:strings.IndexAny(line+" ", separatorChars)]
	if p.titleLines > maxTitleLines || isJSON(line) || isDigest(strings.Trim(firstWord, `"`)) {
		return p.titleErr
	}
	return nil
}

// finish returns the error that ends the list, once reading lines has failed with
// err. A title without a header, or an unclosed quote, only shows as a fault then.
func (p *parser) finish(err error) error {
	switch {
	case !errors.Is(err, io.EOF) && !errors.As(err, new(*LineError)):
		return err
	case p.unclosed != "":
		return &LineError{p.unclosedLine, errOpenQuote}
	}
	return cmp.Or(p.titleErr, err)
}
