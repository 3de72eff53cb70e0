package keylist

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"strings"
)

// isJSON reports whether a line starts as JSON does. A key such as {1234-abcd} does not.
func isJSON(line string) bool {
	line = trimIndent(line, blanks)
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

// readJSON reads a line that is one JSON object, as if its names were a header and its values a row.
func readJSON(line string, need Columns, entry *Entry) error {
	var object map[jsonName]json.RawMessage
	if json.Unmarshal([]byte(line), &object) != nil {
		return errors.New("the line is not one whole JSON object; write one object a line, as jq -c does (jq -c '.[]' for an array)")
	}
	var names, cells []cell
	for name, value := range object {
		if role := columnNamed(*name.text).role; role != otherRole {
			text, err := jsonText(value, role)
			if err != nil {
				return fmt.Errorf("the field %q %w", *name.text, err)
			}
			names, cells = append(names, cell{text: *name.text}), append(cells, cell{text: text, quoted: true})
		}
	}
	layout := layoutOf(names)
	if layout[keyRole] == 0 {
		return errors.New(`the object has no "key" field`)
	}
	if err := layout.checkTies(names, need); err != nil {
		return err
	}
	return row{cells, &layout}.toEntry(entry, need)
}

// jsonText turns a value into a cell's text. Its errors continue a sentence that starts with the field's name.
func jsonText(value json.RawMessage, role role) (text string, err error) {
	var nodes []string
	isString := json.Unmarshal(value, &text) == nil // null gives ""
	switch {
	case isString && strings.Contains(text, "\ufffd") && !strings.Contains(strings.ToLower(string(value)), `\ufffd`) && !bytes.Contains(value, []byte("\ufffd")):
		// encoding/json has put U+FFFD in place of damage, which would alter a key.
		return "", errors.New(`has half of a \u surrogate pair, or is not valid UTF-8`)
	case isString && role == keyRole:
		return text, nil
	case isString:
		return strings.TrimSpace(text), nil
	case role == nodesRole && json.Unmarshal(value, &nodes) != nil:
		return "", errors.New("must be an array of strings")
	case role == nodesRole:
		return strings.Join(nodes, ",") + ",", nil // the last comma keeps one name from being split at a semicolon
	case (role == keyRole || role == namespaceRole) && len(bytes.Trim(value, "0123456789")) > 0:
		return "", errors.New("must be a string, and one value")
	}
	return string(value), nil
}
