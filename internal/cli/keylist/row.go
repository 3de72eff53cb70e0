package keylist

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/placer/placer/internal/each"
	"github.com/placer/placer/internal/units"
	"github.com/placer/placer/placement"
)

// row is the cells of one entry, and what each holds.
type row struct {
	cells  []cell
	layout *layout
}

var noCell cell

// cell returns an empty cell if the row has none for the role.
func (r row) cell(role role) *cell {
	if column := r.layout[role]; 0 < column && column <= len(r.cells) {
		return &r.cells[column-1]
	}
	return &noCell
}

// text returns a cell's text, with a table's "-" as empty.
func (r row) text(role role) string {
	if c := r.cell(role); c.quoted || c.text != "-" {
		return c.text
	}
	return ""
}

func isOneOf(text string, words ...string) bool {
	return text != "" && slices.ContainsFunc(words, func(word string) bool { return strings.EqualFold(word, text) })
}

// toEntry checks the cells and copies them to entry.
func (r row) toEntry(entry *Entry, need Columns) (err error) {
	entry.Key, entry.Namespace = r.cell(keyRole).text, r.text(namespaceRole)
	entry.Status = strings.ToLower(r.text(statusRole))
	if nodes := r.text(nodesRole); nodes != "" {
		entry.Nodes = splitNodes(nodes)
	}
	entry.Managed = isOneOf(r.text(managedRole), "true", "yes")
	entry.Folder = isOneOf(r.text(folderRole), "true", "folder", "directory")
	if err := checkKey(r.cell(keyRole)); err != nil {
		return err
	}
	if entry.Namespace != "" {
		if _, err := placement.ParseNamespace(entry.Namespace); err != nil {
			return err
		}
	}
	if err := r.checkIsObject(need); err != nil || entry.Folder {
		return err
	}
	size, generation := r.text(sizeRole), r.text(generationRole)
	hasRecord := entry.Status != "conflict" && entry.Status != "missing"
	switch {
	case need&Size != 0 && size == "" && hasRecord:
		return fmt.Errorf("the size is missing after %.80q; give a key and its size, such as: photo.jpg 65536, with the same separator on every line", entry.Key)
	case need&Generation != 0 && generation == "" && hasRecord:
		return errors.New("the generation is missing; give a key and the generation that reserve printed")
	case need&Nodes != 0 && len(entry.Nodes) == 0 && hasRecord && entry.Status != "lost":
		return errors.New("the nodes are missing; give the names of the holders, joined by commas")
	case need&Generation != 0 && generation != "":
		if entry.Generation, err = strconv.ParseUint(generation, 10, 64); err != nil {
			return fmt.Errorf("%.80q is not a generation; give the digits that reserve printed", generation)
		}
	}
	if size != "" {
		// Even where the command needs no size, the parser uses it to recognize a line of totals.
		if unit := r.text(unitRole); unit != "" {
			size += " " + unit
		}
		entry.Size, err = ParseSize(size)
	}
	if need&Size == 0 {
		return nil
	}
	return err
}

// checkIsObject fails for a row that may not name an object, such as a folder
// or a URL-encoded name in another tool's listing.
func (r row) checkIsObject(need Columns) error {
	key, size := r.cell(keyRole), r.text(sizeRole)
	switch {
	case r.layout[bucketRole] > 0 && need != 0 && strings.ContainsAny(key.text, "+%"):
		return fmt.Errorf("the key %.80q may be URL-encoded, since the list has a bucket column as an S3 inventory does; "+
			"decode the keys if they are, and leave that column out", key.text)
	case isOneOf(r.text(deleteMarkerRole), "true"):
		return errors.New("the line is a delete marker and not an object; list the bucket without its versions")
	case need&Strict == 0 || key.isDelimited() || r.text(statusRole) != "": // only placerctl's tables have a status
		return nil
	case key.text == "." || strings.HasSuffix(key.text, "/") && size != "" && size != "0":
		return errFolder(key.text)
	case key.padded:
		return fmt.Errorf("the spaces around %.80q may be part of the key; remove them, or put the key in double quotes", key.text)
	case size == "" && strings.HasSuffix(key.text, ":"):
		return fmt.Errorf("%.80q may head a folder's files, as in the output of ls -R; put the key in double quotes, or %s", key.text, useFind)
	}
	return nil
}

func errFolder(key string) error {
	return fmt.Errorf("%.80q may be a folder; list files only, or put the key in double quotes", key)
}

func checkKey(key *cell) error {
	var room [80]byte // enough for a digest, so that checking one allocates nothing
	if _, err := placement.AppendBinary(room[:0], key.text); err != nil {
		return err
	}
	first, _ := utf8.DecodeRuneInString(key.text)
	last, _ := utf8.DecodeLastRuneInString(key.text)
	if !key.quoted && (isInvisible(first) || isInvisible(last)) {
		return fmt.Errorf("the key %.80q starts or ends with an invisible character; remove it, or put the key in double quotes", key.text)
	}
	return nil
}

// isDigest goes by the fact that only a digest is stored in another form than its text.
func isDigest(text string) bool {
	key, err := placement.ParseKey(text)
	return err == nil && key.Binary() != text
}

// ParseSize reads the size of an object.
func ParseSize(text string) (uint64, error) {
	size, err := units.ParseSize(text)
	if err == nil && size > placement.MaxSize {
		return 0, fmt.Errorf("the size %s is over the limit of %s for an object", text, units.FormatSize(placement.MaxSize))
	}
	return size, err
}

// splitNodes splits at commas, or else at semicolons, which CSV files use to avoid quotes.
func splitNodes(list string) []string {
	if !strings.Contains(list, ",") {
		list = strings.ReplaceAll(list, ";", ",")
	}
	return slices.DeleteFunc(each.Map(strings.Split(list, ","), strings.TrimSpace), func(name string) bool { return name == "" })
}

func isSize(text string) bool {
	_, err := units.ParseSize(text)
	return err == nil && startsWithDigit(text)
}

func startsWithDigit(text string) bool { return text != "" && '0' <= text[0] && text[0] <= '9' }
