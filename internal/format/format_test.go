package format

import (
	"errors"
	"strings"
	"testing"
)

func TestDecodeJSON(t *testing.T) {
	var into struct{ N int }
	if err := DecodeJSON("it", []byte(`{"format":1,"n":5}`), 2, &into); err != nil || into.N != 5 {
		t.Fatalf("an older version gives %+v, %v", into, err)
	}
	for data, want := range map[string]string{
		`{"format":3,"n":"reshaped"}`: "it has format version 3, and this release reads up to 2",
		`{"format":2,"n":"reshaped"}`: "it is damaged",
		`{"n":5}`:                     "it has no format version",
		`null`:                        "it has no format version",
		`{"format":1`:                 "it is damaged",
		``:                            "it is damaged",
	} {
		err := DecodeJSON("it", []byte(data), 2, &into)
		if err == nil || !strings.Contains(err.Error(), want) || errors.Is(err, ErrNewer) != strings.Contains(want, "version 3") {
			t.Errorf("%s: got %v, want %q", data, err, want)
		}
	}
}
