package keylist

import (
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"unicode/utf8"
)

var errNotJSONLine = errors.New("the line is not one whole JSON object; write one object a line, as jq -c does (jq -c '.[]' for an array)")

// isJSON reports whether a line starts as JSON does. A key such as {1234-abcd} does not.
func isJSON(line string) bool {
	line = trimBlanks(line)
	if line == "" || line[0] != '{' && line[0] != '[' {
		return false
	}
	rest := trimBlanks(line[1:])
	return rest == "" || rest[0] == '"' || rest[0] == '{' && line[0] == '[' || rest == "}" || rest == "]"
}

// jsonName is a field's name. No two are equal, so a map keeps both fields of
// an object that names one twice.
type jsonName struct{ text *string }

func (n *jsonName) UnmarshalText(text []byte) error {
	n.text = new(string(text))
	return nil
}

// readJSON reads a line that is one JSON object.
func readJSON(line string, need Columns, entry *Entry) error {
	if !utf8.ValidString(line) {
		return errors.New("the line is not valid UTF-8; save the list as UTF-8")
	}
	var object map[jsonName]any
	decoder := json.NewDecoder(strings.NewReader(line))
	decoder.UseNumber()
	if decoder.Decode(&object) != nil || trimBlanks(line[decoder.InputOffset():]) != "" {
		return errNotJSONLine
	}
	var chosen chosenNames
	var values [roleCount]any
	for name, value := range object {
		if col := columnNamed(*name.text); chosen.offer(*name.text, col) {
			values[col.role] = value
		}
	}
	if chosen[keyRole].rank == 0 {
		return errors.New(`the object has no "key" field`)
	}
	if err := chosen.checkTies(need); err != nil {
		return err
	}
	var f fields
	for r := keyRole; r < roleCount; r++ {
		if values[r] == nil || !r.isUsed(need) {
			continue
		}
		if err := f.setJSON(r, values[r]); err != nil {
			return fmt.Errorf("the field %q %w", chosen[r].name, err)
		}
	}
	// encoding/json puts U+FFFD in place of a lone surrogate, which would alter the key.
	if strings.Contains(f.key.text, "\ufffd") && !strings.Contains(line, "\ufffd") && !strings.Contains(strings.ToLower(line), `\ufffd`) {
		return errors.New(`the key has half of a \u surrogate pair`)
	}
	return f.toEntry(entry, need)
}

// setJSON stores a decoded value. Its errors continue a sentence that starts with the field's name.
func (f *fields) setJSON(role role, value any) error {
	text, isString := value.(string)
	if !isString && role == nodesRole {
		return f.setJSONNodes(value)
	}
	if !isString {
		text = fmt.Sprint(value)
	}
	if _, isArray := value.([]any); isArray && !role.isToolMetadata() {
		return errors.New("is an array; it must be one value")
	}
	if role != keyRole && role != namespaceRole {
		text = strings.TrimSpace(text)
	} else if !isString && leadingDigits(text) != len(text) {
		return errors.New("must be a string")
	}
	f.set(role, cell{text: text, quoted: true})
	return nil
}

func (f *fields) setJSONNodes(value any) error {
	items, isArray := value.([]any)
	for _, item := range items {
		if name, _ := item.(string); name != "" {
			f.nodes = append(f.nodes, name)
		}
	}
	if !isArray || len(f.nodes) != len(items) {
		return errors.New("must be an array of strings")
	}
	return nil
}
