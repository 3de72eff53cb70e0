package settings

import (
	"strings"
	"testing"
)

func TestEverySettingTakesWhatItShows(t *testing.T) {
	for _, s := range All {
		m := Defaults()
		shown := s.Get(&m)
		if s.Set == nil {
			continue
		}
		if err := s.Set(&m, shown); err != nil || s.Get(&m) != shown || m.Placement().Validate() != nil {
			t.Errorf("%s: %q comes back as %q, %v", s.Name, shown, s.Get(&m), err)
		}
	}
}

func TestValues(t *testing.T) {
	for _, c := range []struct {
		name, text, want string
		bad              []string
	}{
		{"replicas", "3", "3", []string{"0", "9", "1.5"}},
		{"min-replicas", "auto", "1", []string{"0", "-1"}},
		{"pending-ttl", "90s", "1m30s", []string{"10", "1ms", "-1h", "100000h"}},
		{"drop-delay", "0", "0s", []string{"-1s"}},
		{"tolerance", "0.7 %", "0.007", []string{"0", "2", "NaN", "101%", "%"}},
		{"move-rate", "1KiB/s", "1024", []string{"fast", "-1"}},
		{"move-rate", "0", "unlimited", nil},
		{"paused", "true", "true", []string{"maybe"}},
	} {
		s, err := Find(c.name)
		if err != nil {
			t.Fatal(err)
		}
		m := Defaults()
		if err := s.Set(&m, c.text); err != nil || s.Get(&m) != c.want {
			t.Errorf("%s=%s shows as %q, %v", c.name, c.text, s.Get(&m), err)
		}
		for _, text := range append(c.bad, "") {
			if err := s.Set(&m, text); err == nil || !strings.Contains(err.Error(), text) {
				t.Errorf("%s=%s: %v", c.name, text, err)
			}
		}
	}
	if _, err := Find("seed"); err == nil || !strings.Contains(err.Error(), "replicas, min-replicas") {
		t.Errorf("an unknown setting: %v", err)
	}
}
