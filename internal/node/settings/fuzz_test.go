package settings

import "testing"

func FuzzSet(f *testing.F) {
	defaults := Defaults()
	for i, s := range All {
		f.Add(uint8(i), s.Get(&defaults))
		f.Add(uint8(i), "NaN")
	}
	f.Fuzz(func(t *testing.T, which uint8, text string) {
		s, m := All[int(which)%len(All)], Defaults()
		if s.Set == nil || s.Set(&m, text) != nil {
			return
		}
		if shown := s.Get(&m); s.Set(&m, shown) != nil {
			t.Fatalf("%s shows as %q, which cannot be set", s.Name, shown)
		}
	})
}
