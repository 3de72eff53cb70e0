package ctl

import (
	"bytes"
	"encoding/json"
	"io"
)

func writeJSON(w io.Writer, value any) error {
	encoder := json.NewEncoder(w)
	encoder.SetEscapeHTML(false)
	return encoder.Encode(value)
}

// appendJSONString appends what writeJSON would write, sparing the usual key
// the cost of an encoder.
func appendJSONString(out []byte, text string) []byte {
	for i := range len(text) {
		if c := text[i]; c < ' ' || c > '~' || c == '"' || c == '\\' {
			buffer := bytes.NewBuffer(out)
			_ = writeJSON(buffer, text) // neither a string nor a buffer can fail
			return buffer.Bytes()[:buffer.Len()-1]
		}
	}
	return append(append(append(out, '"'), text...), '"')
}

func neverNull(texts []string) []string { return append([]string{}, texts...) }
