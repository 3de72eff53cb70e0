package keylist

import (
	"errors"
	"strings"
	"unicode"
)

// A separator is the character between cells, or one of the kinds below.
type separator byte

const (
	wholeLine separator = 0   // there is one column
	padding   separator = 1   // a tab, or two or more spaces
	blanks    separator = ' ' // any run of spaces and tabs
)

const separatorChars = "\t;, "

// anySeparator lists the separators in the order in which they are tried.
var anySeparator = []separator{'\t', ',', ';', padding, wholeLine, blanks}

func (s separator) isBlank() bool { return s == padding || s == blanks }

type cell struct {
	text   string
	quoted bool
	// padded says that spaces were trimmed from a cell that is alone on its line or
	// between tabs. There they may belong to the key.
	padded bool
}

var (
	errOpenQuote  = errors.New(`a quote is not closed; a key that starts with " goes in quotes, with its own quotes doubled`)
	errAfterQuote = errors.New(`text follows a closing quote; inside quotes, write " as ""`)
)

// Quote returns a cell of a table in the form that a [Reader] reads back
// exactly. An empty cell is "-".
func Quote(cell string) string {
	if cell == "" {
		return "-"
	}
	if isDigest(cell) {
		return cell
	}
	special := func(r rune) bool { return strings.ContainsRune(`",;`, r) || isInvisible(r) }
	if cell == "-" || cell[0] == '{' || cell[0] == '[' || strings.ContainsFunc(cell, special) ||
		isSepLine(cell) || isTotalLabel(cell) || columnNamed(cell).rank > 0 {
		return `"` + strings.ReplaceAll(cell, `"`, `""`) + `"`
	}
	return cell
}

func isInvisible(r rune) bool { return unicode.IsSpace(r) || r == '\ufeff' || r == '\u200b' }

// split appends a line's cells, without the spaces around them and without
// empty cells at the end. encoding/csv cannot split at runs of spaces, nor tell
// which cells were quoted.
func split(cells []cell, line string, sep separator) ([]cell, error) {
	for line != "" {
		c, rest, err := cutCell(line, sep)
		if err != nil {
			return cells, err
		}
		cells, line = append(cells, c), rest[min(1, len(rest)):]
	}
	for len(cells) > 0 && cells[len(cells)-1].text == "" {
		cells = cells[:len(cells)-1]
	}
	return cells, nil
}

// cutCell cuts the first cell of a line. The rest is empty or starts with a separator.
func cutCell(line string, sep separator) (c cell, rest string, err error) {
	text := trimIndent(line, sep)
	if strings.HasPrefix(text, `"`) {
		return cutQuoted(text, sep)
	}
	end := cellEnd(text, sep)
	c.text, rest = text[:end], text[end:]
	if sep != blanks {
		c.text = trimBlanks(c.text)
	}
	c.padded = (sep == wholeLine || sep == '\t') && len(c.text)+len(rest) < len(line)
	return c, rest, nil
}

// cellEnd returns the length of the unquoted cell that starts text.
func cellEnd(text string, sep separator) int {
	if sep == padding {
		text, _, _ = strings.Cut(text, "  ")
	} else if end := strings.IndexByte(text, byte(sep)); end >= 0 && sep != wholeLine {
		text = text[:end]
	}
	if sep.isBlank() {
		text, _, _ = strings.Cut(text, "\t")
	}
	return len(text)
}

// cutQuoted is cutCell for a cell that starts with a quote.
func cutQuoted(line string, sep separator) (c cell, rest string, err error) {
	end := 0
	for strings.HasPrefix(line[end:], `"`) { // a doubled quote closes one stretch and opens the next
		length := strings.IndexByte(line[end+1:], '"')
		if length < 0 {
			return cell{}, "", errOpenQuote
		}
		end += length + 2
	}
	c = cell{text: strings.ReplaceAll(line[1:end-1], `""`, `"`), quoted: true}
	rest = trimIndent(line[end:], sep)
	switch {
	case rest == "", sep != wholeLine && !sep.isBlank() && rest[0] == byte(sep):
		return c, rest, nil
	case sep.isBlank() && len(rest) < len(line[end:]):
		return c, line[end:], nil
	}
	return cell{}, "", errAfterQuote
}

// trimIndent removes the spaces before a cell, and the tabs too unless they separate cells.
func trimIndent(text string, sep separator) string {
	for text != "" && (text[0] == ' ' || text[0] == '\t' && sep != '\t') {
		text = text[1:]
	}
	return text
}

func trimBlanks(text string) string { return strings.Trim(text, " \t") }
