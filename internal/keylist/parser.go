package keylist

import (
	"errors"
	"fmt"
	"io"
	"strings"
)

// maxTitleLines is the most lines above a header, blank ones aside.
const maxTitleLines = 5

var headerSeparators = []separator{'\t', ',', ';', padding, wholeLine, blanks}

// parser tells titles, headers and entries apart, a line at a time.
type parser struct {
	need    Columns
	scratch [16]cell

	// The form of the entries: JSON, or columns by header or by position.
	json       bool
	header     *header
	positional positional
	declared   []separator // by a sep= line

	entries    int
	firstEntry int    // its line
	sum        uint64 // of the sizes
	// titles counts bad lines at the top. Unless a header follows, the first
	// one's error is the list's.
	titles   int
	titleErr error
	// open is an entry so far, which has a line break in a quoted cell.
	open     string
	openLine int
}

// atTop reports whether a header could still show the entries to be a title.
func (p *parser) atTop() bool {
	return p.header == nil && !p.json && p.entries <= maxTitleLines
}

// parse reports whether the line completes an entry. Errors are of type *LineError.
func (p *parser) parse(number int, line string, entry *Entry) (bool, error) {
	if p.open != "" {
		number, line, p.open = p.openLine, p.open+"\n"+line, ""
		if len(line) > maxLineLength {
			return false, &LineError{number, errOpenQuote}
		}
	}
	if p.isBlank(line) || p.takeSep(line) {
		return false, nil
	}
	var err error
	switch {
	case p.header == nil && !p.json && p.positional.readDigest(line, p.need, entry):
	case isJSON(line) && p.entries > 0 && p.atTop():
		err = &LineError{p.firstEntry, fmt.Errorf("line %d is JSON and this one is not; remove what is not part of the list, or put keys in double quotes", number)}
	case isJSON(line):
		if err = readJSON(line, p.need, entry); err == nil && p.entries == 0 {
			p.json = true
		}
	default:
		if h := p.headerIn(line); h != nil {
			return false, p.takeHeader(number, h)
		}
		if err = p.readColumns(number, line, entry); err == nil && p.isTotal(line, entry) {
			err = fmt.Errorf("%q has the sum of the sizes above it; remove this line if it is a total, or else put the key in double quotes", entry.Key)
		}
	}
	if err != nil {
		return false, p.refuse(number, line, err)
	}
	if p.titleErr != nil {
		return false, p.titleErr
	}
	if p.entries++; p.entries == 1 {
		p.firstEntry = number
	}
	entry.Line = number
	p.sum += entry.Size
	if p.need&Size == 0 {
		entry.Size = 0
	}
	return true, nil
}

// isTotal reports whether an entry looks like the sum at the foot of a spreadsheet.
func (p *parser) isTotal(line string, entry *Entry) bool {
	return p.sum > 0 && entry.Size == p.sum && namesTotal(entry.Key) && !strings.Contains(line, `"`+entry.Key+`"`)
}

func namesTotal(key string) bool {
	return isOneOf(strings.TrimSuffix(key, ":"), "total", "totals", "grand total", "sum")
}

func (p *parser) readColumns(number int, line string, entry *Entry) error {
	switch {
	case p.header != nil:
		return p.header.read(p.scratch[:0], line, p.need, entry)
	case p.json:
		return errors.New("the line is not a JSON object, as those above it are")
	case p.entries == 0 && lsTotal.MatchString(line):
		return errLsTotal
	}
	return p.positional.read(p.scratch[:0], number, line, p.need, entry)
}

// refuse returns the error for a bad line, or nil if later lines may excuse it.
func (p *parser) refuse(number int, line string, cause error) error {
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
		p.open, p.openLine = line, number
		return nil
	}
	if p.header != nil || p.entries > 0 {
		return err
	}
	if p.titleErr == nil {
		p.titleErr = err
	}
	// A line with a digest is a faulty entry, whatever follows it.
	words := strings.FieldsFunc(line, func(r rune) bool { return strings.ContainsRune("\t ,;\"", r) })
	if p.titles++; p.titles > maxTitleLines || isJSON(line) || len(words) > 0 && isDigest(words[0]) {
		return p.titleErr
	}
	return nil
}

// finish returns the list's error, given the one that ended its lines.
func (p *parser) finish(err error) error {
	switch {
	case !errors.Is(err, io.EOF) && !errors.As(err, new(*LineError)):
		return err
	case p.titleErr != nil:
		return p.titleErr
	case p.open != "":
		return &LineError{p.openLine, errOpenQuote}
	}
	return err
}

// isBlank also holds for a spreadsheet's empty row, which is separators alone.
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

// takeSep takes the line with which Excel is told the separator, such as "sep=;".
func (p *parser) takeSep(line string) bool {
	if !startsWithSep(line) || !strings.Contains(",;\t|", line[4:5]) || strings.Trim(line[5:], " ,;\t") != "" {
		return false
	}
	sep := separator(line[4])
	if p.entries > 0 || p.header != nil {
		return p.declared != nil && p.declared[0] == sep
	}
	p.declared = []separator{sep, wholeLine}
	p.positional = positional{sep: sep, decided: true}
	return true
}

// headerIn returns the header that the line is, or nil. Below the first entry
// only a repeat or several known names make one, so a key may be called "name".
func (p *parser) headerIn(line string) *header {
	if p.entries > 0 && !mayBeHeader(line) && (p.header == nil || line != p.header.line) {
		return nil
	}
	separators := headerSeparators
	if p.declared != nil {
		separators = p.declared
	}
	h := findHeader(line, separators)
	if h == nil {
		return nil
	}
	var isHeader bool
	switch {
	case p.header != nil:
		isHeader = p.header.repeats(h) || p.header.sep != wholeLine && h.bare > 1
	case p.entries == 0 && p.titles == 0:
		isHeader = true
	case p.entries == 0:
		// In a list of names, "my file.txt" and "name" are not a title and a header.
		isHeader = len(h.names) > 1 || p.need&Strict == 0 || h.isKeyAlone()
	default:
		isHeader = h.bare > 1 || p.atTop() && (h.known > 1 || h.isKeyAlone())
	}
	if !isHeader {
		return nil
	}
	return h
}

// mayBeHeader cheaply rules out entries, nearly all of which have a word that
// starts with a digit or is too long for a name.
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

func (p *parser) takeHeader(number int, h *header) error {
	if p.entries > 0 && p.atTop() {
		return &LineError{p.firstEntry, fmt.Errorf("this reads as an entry, but line %d reads as a header; "+
			"remove this line if it is a title, or else start the list with a header", number)}
	}
	if err := h.check(p.need); err != nil {
		if p.header == nil && p.entries == 0 {
			// A title can look like a header, as "Objects by name" does. If
			// no better one follows, this says more than an earlier title.
			p.titleErr = nil
			return p.refuse(number, "", err)
		}
		return &LineError{number, err}
	}
	p.header, p.titleErr = h, nil
	return nil
}
