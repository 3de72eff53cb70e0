package keylist

import (
	"errors"
	"fmt"
	"io"
	"strings"
)

// maxTitleLines is how many lines may stand above a header, not counting blank ones.
const maxTitleLines = 5

var headerSeparators = []separator{'\t', ',', ';', padding, wholeLine, blanks}

// parser decides whether each line is blank, a title, a header or an entry.
type parser struct {
	need    Columns
	scratch [16]cell // room for a line's cells, to save allocations

	// Entries are JSON if the first one was. Otherwise they are read by the
	// latest header or, if there is none, by position.
	isJSONList bool
	header     *header
	headerless headerless
	// declaredSeparators replaces headerSeparators after a "sep=" line.
	declaredSeparators []separator

	entries        int
	firstEntryLine int
	sizeSum        uint64

	// Bad lines at the top are a title if a header follows them. If none does,
	// the list fails with titleErr, the error of the first.
	titleLines int
	titleErr   error

	// unclosed is the start of an entry whose quoted cell goes on in the next line.
	unclosed     string
	unclosedLine int
}

// mayStillBeTitle reports whether the entries so far are few enough that a
// header below them would show them to be a title.
func (p *parser) mayStillBeTitle() bool {
	return p.header == nil && !p.isJSONList && p.entries <= maxTitleLines
}

// parse reads one line, and reports whether it filled entry. Its errors are of type *LineError.
func (p *parser) parse(number int, line string, entry *Entry) (bool, error) {
	if p.unclosed != "" {
		number, line, p.unclosed = p.unclosedLine, p.unclosed+"\n"+line, ""
		if len(line) > maxLineLength {
			return false, &LineError{number, errOpenQuote}
		}
	}
	if p.isBlank(line) || p.readSepLine(line) {
		return false, nil
	}
	var err error
	switch {
	case p.header == nil && !p.isJSONList && p.headerless.readDigest(line, p.need, entry):
	case isJSON(line) && p.entries > 0 && p.mayStillBeTitle():
		err = &LineError{p.firstEntryLine, fmt.Errorf("line %d is JSON and this one is not; remove what is not part of the list, or put keys in double quotes", number)}
	case isJSON(line):
		if err = readJSON(line, p.need, entry); err == nil && p.entries == 0 {
			p.isJSONList = true
		}
	default:
		if h := p.parseHeader(line); h != nil {
			return false, p.useHeader(number, h)
		}
		if err = p.readColumns(number, line, entry); err == nil && p.isTotal(line, entry) {
			err = fmt.Errorf("%q has the sum of the sizes above it; remove this line if it is a total, or else put the key in double quotes", entry.Key)
		}
	}
	if err != nil {
		return false, p.badLine(number, line, err)
	}
	if p.titleErr != nil {
		return false, p.titleErr
	}
	p.entries++
	if p.entries == 1 {
		p.firstEntryLine = number
	}
	entry.Line = number
	p.sizeSum += entry.Size
	if p.need&Size == 0 {
		entry.Size = 0
	}
	return true, nil
}

// isTotal reports whether an entry looks like the sum at the foot of a spreadsheet.
func (p *parser) isTotal(line string, entry *Entry) bool {
	return p.sizeSum > 0 && entry.Size == p.sizeSum && isTotalLabel(entry.Key) && !strings.Contains(line, `"`+entry.Key+`"`)
}

func isTotalLabel(key string) bool {
	return isOneOf(strings.TrimSuffix(key, ":"), "total", "totals", "grand total", "sum")
}

func (p *parser) readColumns(number int, line string, entry *Entry) error {
	switch {
	case p.header != nil:
		return p.header.read(p.scratch[:0], line, p.need, entry)
	case p.isJSONList:
		return errors.New("the line is not a JSON object, as those above it are")
	case p.entries == 0 && lsTotal.MatchString(line):
		return errLsTotal
	}
	return p.headerless.read(p.scratch[:0], number, line, p.need, entry)
}

// badLine returns the error for a line that is not an entry. It returns nil if
// the line may turn out to be a title, or to go on in the next line.
func (p *parser) badLine(number int, line string, cause error) error {
	if earlier, ok := errors.AsType[*LineError](cause); ok {
		return earlier
	}
	if strings.HasPrefix(line, "```") {
		cause = errors.New("remove the Markdown fence ```")
	}
	if p.header == nil {
		cause = nameTool(line, cause)
	}
	err := &LineError{number, cause}
	if h := p.header; h != nil && errors.Is(cause, errOpenQuote) && len(h.names) > 1 && !h.sep.isBlank() {
		p.unclosed, p.unclosedLine = line, number
		return nil
	}
	if p.header != nil || p.entries > 0 {
		return err
	}
	if p.titleErr == nil {
		p.titleErr = err
	}
	// A line that starts with a digest is never a title.
	words := strings.FieldsFunc(line, func(r rune) bool { return strings.ContainsRune("\t ,;\"", r) })
	p.titleLines++
	if p.titleLines > maxTitleLines || isJSON(line) || len(words) > 0 && isDigest(words[0]) {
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
	case p.titleErr != nil:
		return p.titleErr
	case p.unclosed != "":
		return &LineError{p.unclosedLine, errOpenQuote}
	}
	return err
}

// isBlank reports whether a line has no content. A spreadsheet saves an empty row as separators alone.
func (p *parser) isBlank(line string) bool {
	filler := " \t,;"
	if p.header != nil && p.header.sep == wholeLine {
		filler = " \t"
	}
	if line != "" && line[0] > ' ' && line[0] != ',' && line[0] != ';' && line[0] != '"' {
		return false
	}
	if strings.Trim(line, filler) == "" {
		return true
	}
	for _, sep := range []separator{',', ';', '\t'} {
		if cells, err := split(p.scratch[:0], line, sep); err == nil && len(cells) == 0 && strings.Contains(line, `""`+string(rune(sep))) {
			return true
		}
	}
	return false
}

func startsWithSep(line string) bool {
	return len(line) > 4 && line[3] == '=' && strings.EqualFold(line[:3], "sep")
}

// readSepLine reports whether the line declares the separator, as Excel's "sep=;"
// does. At the top of a list it also sets that separator.
func (p *parser) readSepLine(line string) bool {
	if !startsWithSep(line) || !strings.Contains(",;\t|", line[4:5]) || strings.Trim(line[5:], " ,;\t") != "" {
		return false
	}
	sep := separator(line[4])
	if p.entries > 0 || p.header != nil {
		return p.declaredSeparators != nil && p.declaredSeparators[0] == sep
	}
	p.declaredSeparators = []separator{sep, wholeLine}
	p.headerless = headerless{sep: sep, decided: true}
	return true
}

// parseHeader returns nil unless the line is a header. Below the first entry, a
// header must repeat the last one or have several known names, so that a key
// may be called "name".
func (p *parser) parseHeader(line string) *header {
	if p.entries > 0 && !mayBeHeader(line) && (p.header == nil || line != p.header.line) {
		return nil
	}
	separators := headerSeparators
	if p.declaredSeparators != nil {
		separators = p.declaredSeparators
	}
	h := findHeader(line, separators)
	if h == nil {
		return nil
	}
	var isHeader bool
	switch {
	case p.header != nil:
		isHeader = p.header.repeats(h) || p.header.sep != wholeLine && h.knownUnquoted > 1
	case p.entries == 0 && p.titleLines == 0:
		isHeader = true
	case p.entries == 0:
		// In a list of names, "my file.txt" and "name" are not a title and a header.
		isHeader = len(h.names) > 1 || p.need&Strict == 0 || h.isKeyAlone()
	default:
		isHeader = h.knownUnquoted > 1 || p.mayStillBeTitle() && (h.known > 1 || h.isKeyAlone())
	}
	if !isHeader {
		return nil
	}
	return h
}

// mayBeHeader is a quick test that saves most entries from being tried as headers.
// Nearly every entry has a word that starts with a digit or is too long for a column's name.
func mayBeHeader(line string) bool {
	length := 0
	for i := range len(line) {
		switch b := line[i]; {
		case b == ' ' || b == '\t' || b == ',' || b == ';' || b == '"' || b == '|':
			length = 0
		case length == 0 && '0' <= b && b <= '9', length >= 31:
			return false
		default:
			length++
		}
	}
	return true
}

func (p *parser) useHeader(number int, h *header) error {
	if p.entries > 0 && p.mayStillBeTitle() {
		return &LineError{p.firstEntryLine, fmt.Errorf("this reads as an entry, but line %d reads as a header; "+
			"remove this line if it is a title, or else start the list with a header", number)}
	}
	if err := h.check(p.need); err != nil {
		if p.header == nil && p.entries == 0 {
			// A title can look like a faulty header, as "Objects by name" does. If no
			// good header follows, this error is more useful than an earlier line's.
			p.titleErr = nil
			return p.badLine(number, "", err)
		}
		return &LineError{number, err}
	}
	p.header, p.titleErr = h, nil
	return nil
}
