// Package format checks the version that every stored value carries.
package format

import (
	"encoding/json"
	"fmt"

	"github.com/placer/placer/internal/rpc/errkind"
)

// ErrNewer marks data that a later release wrote.
var ErrNewer = errkind.NeedsOperator.New("upgrade placer on this node")

// Check accepts versions from 1 to newest. what names the format.
func Check(what string, version, newest uint64) error {
	if version == 0 {
		return fmt.Errorf("%s has no format version", what)
	}
	if version > newest {
		return fmt.Errorf("%s has format version %d, and this release reads up to %d: %w", what, version, newest, ErrNewer)
	}
	return nil
}

// DecodeJSON checks the "format" field of a JSON object before it decodes the
// rest, which a later version may have reshaped.
func DecodeJSON(what string, data []byte, newest uint64, into any) error {
	var header struct {
		Format uint64 `json:"format"`
	}
	if err := json.Unmarshal(data, &header); err != nil {
		return fmt.Errorf("%s is damaged: %w", what, err)
	}
	if err := Check(what, header.Format, newest); err != nil {
		return err
	}
	if err := json.Unmarshal(data, into); err != nil {
		return fmt.Errorf("%s is damaged: %w", what, err)
	}
	return nil
}
