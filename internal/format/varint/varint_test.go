package varint

import (
	"errors"
	"strings"
	"testing"
)

func TestReader(t *testing.T) {
	r := NewReader([]byte("\x7f\xac\x02\xff\xff\xff\xff\x0f\x02hi!"))
	if r.Uint64() != 127 || r.Uint64() != 300 || r.Uint32() != 1<<32-1 || string(r.Bytes()) != "hi" || string(r.Rest()) != "!" || r.Err() != nil {
		t.Fatalf("misread, with %q left: %v", r.Rest(), r.Err())
	}
}

func TestAFailureSticks(t *testing.T) {
	for input, read := range map[string]func(*Reader){
		"":                                  func(r *Reader) { r.Uint64() },
		"\x80":                              func(r *Reader) { r.Uint64() },
		strings.Repeat("\xff", 10) + "\x01": func(r *Reader) { r.Uint64() },
		"\x80\x80\x80\x80\x10\x01":          func(r *Reader) { r.Uint32() },
		"\x02\x01":                          func(r *Reader) { r.Count() },
		"\x03ab":                            func(r *Reader) { r.Bytes() },
	} {
		r := NewReader([]byte(input))
		if read(&r); !errors.Is(r.Err(), ErrMalformed) || r.Uint64() != 0 || len(r.Rest()) > 0 {
			t.Errorf("%q: error %v, with %q left", input, r.Err(), r.Rest())
		}
	}
}
