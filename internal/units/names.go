package units

import (
	"cmp"
	"strings"
)

// CompareNames puts node2 before node10, and box2-disk1 before box10-disk1.
func CompareNames(a, b string) int {
	const digits = "0123456789"
	for x, y := a, b; x != "" && y != ""; {
		restX, restY := strings.TrimLeft(x, digits), strings.TrimLeft(y, digits)
		if restX == x || restY == y {
			restX, restY = x[1:], y[1:]
		}
		partX, partY := x[:len(x)-len(restX)], y[:len(y)-len(restY)]
		if order := cmp.Or(cmp.Compare(len(partX), len(partY)), strings.Compare(partX, partY)); order != 0 {
			return order
		}
		x, y = restX, restY
	}
	return cmp.Compare(len(a), len(b))
}
