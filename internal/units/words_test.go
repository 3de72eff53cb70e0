package units

import "testing"

func TestWords(t *testing.T) {
	for want, got := range map[string]string{
		"0 keys":         Count(0, "key", ""),
		"1 copy":         Count(1, "copy", ""),
		"2,048 copies":   Count(2048, "copy", ""),
		"2 objects have": Count(2, "object has", "objects have"),
		"<0.0001%":       Percent(1e-9),
		"0.0%":           Percent(0),
		"61.5%":          Percent(0.615),
		"0.0012%":        Percent(0.000012),
	} {
		if got != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}
