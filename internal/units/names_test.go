package units

import (
	"cmp"
	"testing"
)

func TestNamesSortByTheirNumbers(t *testing.T) {
	sorted := []string{"", "2", "10", "box", "box-a", "box2", "box2-disk2", "box2-disk10", "box10-disk1", "boxes"}
	for i, a := range sorted {
		for j, b := range sorted {
			if got := CompareNames(a, b); got != cmp.Compare(i, j) {
				t.Errorf("comparing %q with %q gives %d", a, b, got)
			}
		}
	}
}
