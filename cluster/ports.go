package cluster

import "path/filepath"

const (
	portsFile   = "ports.json"
	portsFormat = 1
)

type storedPorts struct {
	Format uint64 `json:"format"`
	Offset uint16 `json:"offset"`
}

// PortOffset returns what [DataDir.SavePortOffset] last saved, if it has.
func (d *DataDir) PortOffset() (offset uint16, saved bool, err error) {
	var stored storedPorts
	err = readJSON(filepath.Join(d.path, portsFile), portsFormat, &stored)
	return stored.Offset, err == nil && stored.Format > 0, err
}

// SavePortOffset remembers how far above the default ports the node has found free ones. After an error, the old value or the new one is there.
func (d *DataDir) SavePortOffset(offset uint16) error {
	return writeJSON(filepath.Join(d.path, portsFile), storedPorts{portsFormat, offset})
}
