package wire

import (
	"encoding/binary"

	"github.com/placer/placer/placement"
)

// Echo returns a key as answers show it: a digest in lower case, and any other
// as it is. It allocates nothing for a key that is in that form already.
func Echo(text string) string {
	const lower = 0x2020202020202020 // a bit that digits and lower-case letters have
	if len(text)%8 != 0 {
		return text
	}
	for rest := text; len(rest) > 0; rest = rest[8:] {
		if binary.LittleEndian.Uint64([]byte(rest[:8]))&lower == lower {
			continue
		}
		if key, err := placement.ParseKey(text); err == nil {
			return key.String()
		}
		break
	}
	return text
}
