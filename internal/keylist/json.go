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
	line = trimLeft(line, true)
	if line == "" || line[0] != '{' && line[0] != '[' {
		return false
	}
	rest := trimLeft(line[1:], true)
	return rest == "" || rest[0] == '"' || rest[0] == '{' && line[0] == '[' || trimRight(rest) == "}" || trimRight(rest) == "]"
}

// readJSON reads one object. It cuts out plain strings, integers and arrays of
// strings itself, which is several times as fast as encoding/json, and leaves
// all other values to that package.
func readJSON(line string, need Columns, entry *Entry) error {
	if !utf8.ValidString(line) {
		return errors.New("the line is not valid UTF-8; save the list as UTF-8")
	}
	s := jsonScanner{rest: line}
	var f fields
	var seen claims
	if !s.take('{') {
		return errNotJSONLine
	}
	for more := !s.take('}'); more; more = !s.take('}') {
		if s.members++; s.members > 1 && !s.take(',') {
			return errNotJSONLine
		}
		name, ok := s.text()
		if !ok || !s.take(':') {
			return errNotJSONLine
		}
		col := columnNamed(name)
		if !seen.add(name, col) || col.role == sizeRole && need&Size == 0 || col.role == generationRole && need&Generation == 0 {
			col.role = otherRole
		}
		if err := s.value(name, col.role, &f); err != nil {
			return err
		}
	}
	if trimLeft(s.rest, true) != "" {
		return errNotJSONLine
	}
	if seen[keyRole].rank == 0 {
		return errors.New(`the object has no "key" field`)
	}
	if err := seen.check(need); err != nil {
		return err
	}
	return f.fill(entry, need)
}

type jsonScanner struct {
	rest    string
	members int
	// altered is true if the last string had an escape that is no character.
	altered bool
}

func (s *jsonScanner) take(b byte) bool {
	if s.rest = trimLeft(s.rest, true); s.rest == "" || s.rest[0] != b {
		return false
	}
	s.rest = s.rest[1:]
	return true
}

// value reads the value of a field into f.
func (s *jsonScanner) value(name string, role role, f *fields) error {
	if text, ok := s.text(); ok {
		if s.altered && role != otherRole {
			return fmt.Errorf(`the field %q has half of a \u surrogate pair`, name)
		}
		if role != keyRole && role != namespaceRole {
			text = strings.TrimSpace(text)
		}
		f.set(role, cell{text: text, quoted: true})
		return nil
	}
	if texts, ok := s.texts(role == nodesRole); ok && (role == nodesRole || role == otherRole || role.isRemark()) {
		if role == nodesRole {
			f.nodes, f.list = texts, ""
		}
		return nil
	} else if ok {
		return fmt.Errorf("the field %q is an array; it must be one value", name)
	}
	raw, ok := s.raw()
	switch {
	case !ok:
		return errNotJSONLine
	case raw == "null":
		f.set(role, cell{})
	case role == otherRole:
	case role == nodesRole:
		return fmt.Errorf("the field %q must be an array of strings", name)
	case leadingDigits(raw) == len(raw), role == sizeRole, role == generationRole, role == managedRole, role.isRemark():
		f.set(role, cell{text: raw, quoted: true})
	default:
		return fmt.Errorf("the field %q must be a string", name)
	}
	return nil
}

// text cuts a string, if one is next.
func (s *jsonScanner) text() (string, bool) {
	s.rest, s.altered = trimLeft(s.rest, true), false
	if s.rest == "" || s.rest[0] != '"' {
		return "", false
	}
	text, rest, closed := strings.Cut(s.rest[1:], `"`)
	if closed && strings.IndexByte(text, '\\') < 0 {
		s.rest = rest
		return text, true
	}
	raw, ok := s.raw()
	var decoded string
	if !ok || json.Unmarshal([]byte(raw), &decoded) != nil {
		return "", false
	}
	// encoding/json puts U+FFFD in place of a lone surrogate.
	written := strings.Count(raw, "\ufffd") + strings.Count(strings.ToLower(strings.ReplaceAll(raw, `\\`, "_")), `\ufffd`)
	s.altered = strings.Count(decoded, "\ufffd") > written
	return decoded, true
}

// texts cuts an array of strings, if one is next.
func (s *jsonScanner) texts(keep bool) (texts []string, ok bool) {
	start := s.rest
	if !s.take('[') {
		return nil, false
	}
	for first := true; !s.take(']'); first = false {
		var text string
		if ok = first || s.take(','); ok {
			text, ok = s.text()
		}
		if !ok || keep && text == "" {
			s.rest = start
			return nil, false
		}
		if keep && first {
			texts = make([]string, 0, 3)
		}
		if keep {
			texts = append(texts, text)
		}
	}
	return texts, true
}

// raw cuts any value, as it is written.
func (s *jsonScanner) raw() (string, bool) {
	s.rest = trimLeft(s.rest, true)
	end := leadingDigits(s.rest)
	if end == 0 || end == len(s.rest) || s.rest[end] != ',' && s.rest[end] != '}' || end > 1 && s.rest[0] == '0' {
		decoder := json.NewDecoder(strings.NewReader(s.rest))
		if decoder.Decode(new(json.RawMessage)) != nil {
			return "", false
		}
		end = int(decoder.InputOffset())
	}
	raw := s.rest[:end]
	s.rest = s.rest[end:]
	return raw, true
}
