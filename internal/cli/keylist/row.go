package keylist

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/placer/placer/internal/units"
	"github.com/placer/placer/placement"
)

// fields holds the parts of an entry as text, before they are checked.
type fields struct {
	key                         cell
	size, unit, generation      string
	namespace, status, nodeList string
	nodes                       []string // from a JSON array, in place of nodeList
	managed, folder             bool
	hasBucket, deleteMarker     bool
}

func (f *fields) set(role role, c cell) {
	switch role {
	case keyRole:
		f.key = c
	case sizeRole:
		f.size = c.value()
	case unitRole:
		f.unit = c.value()
	case generationRole:
		f.generation = c.value()
	case namespaceRole:
		f.namespace = c.value()
	case statusRole:
		f.status = c.value()
	case nodesRole:
		f.nodeList = c.value()
	case managedRole:
		f.managed = isOneOf(c.text, "true", "yes")
	case folderRole:
		f.folder = isOneOf(c.text, "true", "folder", "directory")
	case bucketRole:
		f.hasBucket = true
	case deleteMarkerRole:
		f.deleteMarker = isOneOf(c.text, "true")
	}
}

func isOneOf(text string, words ...string) bool {
	return slices.ContainsFunc(words, func(word string) bool { return strings.EqualFold(word, text) })
}

// toEntry checks the fields and copies them to entry.
func (f *fields) toEntry(entry *Entry, need Columns) (err error) {
	if err := checkKey(f.key); err != nil {
		return err
	}
	if err := f.checkListed(need); err != nil {
		return err
	}
	if f.namespace != "" {
		if _, err := placement.ParseNamespace(f.namespace); err != nil {
			return err
		}
	}
	*entry = Entry{Key: f.key.text, Namespace: f.namespace, Nodes: f.nodes, Status: strings.ToLower(f.status), Managed: f.managed, Folder: f.folder}
	if f.nodeList != "" {
		entry.Nodes = splitNodes(f.nodeList)
	}
	if f.folder {
		return nil
	}
	noRecord := entry.Status == "conflict" || entry.Status == "missing"
	if need&Size != 0 && (f.size != "" || !noRecord) {
		if f.size == "" {
			return fmt.Errorf("the size is missing after %.80q; give a key and its size, such as: photo.jpg 65536", entry.Key)
		}
		if entry.Size, err = parseSize(f.size, f.unit); err != nil {
			return err
		}
	} else if startsWithDigit(f.size) {
		// The command needs no size, but the parser uses it to recognize a line of totals.
		entry.Size, _ = units.ParseSize(f.size)
	}
	if need&Generation != 0 && (f.generation != "" || !noRecord) {
		if entry.Generation, err = parseGeneration(f.generation); err != nil {
			return err
		}
	}
	if need&Nodes != 0 && len(entry.Nodes) == 0 && !noRecord && entry.Status != "lost" {
		return errors.New("the nodes are missing; give the names of the holders, joined by commas")
	}
	return nil
}

func checkKey(key cell) error {
	if isDigest(key.text) {
		return nil // a digest is always valid, and ParseKey would allocate
	}
	if _, err := placement.ParseKey(key.text); err != nil {
		if !utf8.ValidString(key.text) {
			return fmt.Errorf("%w; save the list as UTF-8", err)
		}
		return err
	}
	first, _ := utf8.DecodeRuneInString(key.text)
	last, _ := utf8.DecodeLastRuneInString(key.text)
	if !key.quoted && (isInvisible(first) || isInvisible(last)) {
		return fmt.Errorf("the key %.80q starts or ends with an invisible character; remove it, or put the key in double quotes", key.text)
	}
	return nil
}

var notHex = func() (table [256]byte) {
	for b := range table {
		if !strings.ContainsRune("0123456789abcdefABCDEF", rune(b)) {
			table[b] = 1
		}
	}
	return table
}()

func isDigest(text string) bool {
	if n := len(text); n != 32 && n != 40 && n != 64 && n != 128 {
		return false
	}
	var bad byte
	for ; len(text) >= 4; text = text[4:] {
		bad |= notHex[text[0]] | notHex[text[1]] | notHex[text[2]] | notHex[text[3]]
	}
	return bad == 0
}

func parseSize(text, unit string) (uint64, error) {
	if unit != "" {
		text += " " + unit
	}
	size, err := units.ParseSize(text)
	if err == nil && size > placement.MaxSize {
		return 0, fmt.Errorf("the size %s is over the limit of %s", text, units.FormatSize(placement.MaxSize))
	}
	return size, err
}

func parseGeneration(text string) (uint64, error) {
	if text == "" {
		return 0, errors.New("the generation is missing; give a key and the generation that reserve printed")
	}
	generation, err := strconv.ParseUint(text, 10, 64)
	if err != nil {
		return 0, fmt.Errorf("%.80q is not a generation; give the digits that reserve printed", text)
	}
	return generation, nil
}

// splitNodes splits at commas, or else at semicolons, which CSV files use to avoid quotes.
func splitNodes(list string) (nodes []string) {
	sep := ","
	if !strings.Contains(list, sep) {
		sep = ";"
	}
	for name := range strings.SplitSeq(list, sep) {
		if name = strings.TrimSpace(name); name != "" {
			nodes = append(nodes, name)
		}
	}
	return nodes
}

func isSize(text string) bool {
	if !startsWithDigit(text) {
		return false
	}
	_, err := units.ParseSize(text)
	return err == nil
}

func startsWithDigit(text string) bool { return text != "" && '0' <= text[0] && text[0] <= '9' }

// leadingDigits counts the digits that start text.
func leadingDigits(text string) (n int) {
	for startsWithDigit(text[n:]) {
		n++
	}
	return n
}

// joinUnit merges the cell at index with the next one if that is a unit, as in "64 KiB".
func joinUnit(cells []cell, index int) []cell {
	if index+1 >= len(cells) || cells[index+1].quoted || !units.IsUnit(cells[index+1].text) {
		return cells
	}
	cells[index].text += " " + cells[index+1].text
	return append(cells[:index+1], cells[index+2:]...)
}
