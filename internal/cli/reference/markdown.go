package reference

import (
	"fmt"
	"regexp"
	"strings"
)

// Page is a Markdown page that is being written.
type Page struct{ strings.Builder }

// NewPage starts a page that is generated from source.
func NewPage(title, source string) *Page {
	p := new(Page)
	p.WriteString("<!-- Generated from " + source + " by \"go generate ./internal/cli/reference\". DO NOT EDIT. -->\n")
	p.Heading(1, title)
	return p
}

// Heading adds a heading, and level 1 is the title.
func (p *Page) Heading(level int, text string) { p.block(strings.Repeat("#", level) + " " + text) }

// Code adds a block of code, without the indent of its first line.
func (p *Page) Code(language, text string) {
	text = strings.Trim(text, "\n")
	indent := text[:len(text)-len(strings.TrimLeft(text, " "))]
	p.block("```" + language + strings.ReplaceAll("\n"+text, "\n"+indent, "\n") + "\n```")
}

var indentedLines = regexp.MustCompile(`(?m)(?:^ .*\n?)+`)

// Prose adds text that was written for a terminal, so indented lines keep their layout.
func (p *Page) Prose(text string) {
	aligned := indentedLines.FindAllString(text, -1)
	for i, plain := range indentedLines.Split(text, -1) {
		p.block(Escape(strings.TrimSpace(plain)))
		if i < len(aligned) {
			p.Code("", aligned[i])
		}
	}
}

// Table adds a table of Markdown cells, unless it has no rows.
func (p *Page) Table(header []string, rows [][]string) {
	if len(rows) == 0 {
		return
	}
	inCell := strings.NewReplacer("|", `\|`, "\n", " ")
	line := func(cells []string) (text string) {
		for _, cell := range cells {
			text += "| " + inCell.Replace(cell) + " "
		}
		return text + "|"
	}
	lines := []string{line(header), strings.Repeat("|---", len(header)) + "|"}
	for _, row := range rows {
		lines = append(lines, line(row))
	}
	p.block(strings.Join(lines, "\n"))
}

func (p *Page) block(text string) {
	if text != "" {
		p.WriteString("\n" + text + "\n")
	}
}

// Escape keeps plain text from being read as markup. Backquotes mean the same in both.
var Escape = strings.NewReplacer("*", `\*`, "<", `\<`, "~", `\~`).Replace

// Link leads to a heading of the same page.
func Link(heading string) string {
	return fmt.Sprintf("[%s](#%s)", heading, strings.ToLower(strings.NewReplacer(" ", "-", ".", "").Replace(heading)))
}
