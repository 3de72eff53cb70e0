//go:build unix

package testproc

import (
	"bytes"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
)

// Holds reports whether a file of the node's store has these bytes.
func (n *Node) Holds(data []byte) bool {
	n.t.Helper()
	dir := filepath.Join(n.DataDir, "objects")
	files, err := os.ReadDir(dir)
	for _, file := range files {
		content, readErr := os.ReadFile(filepath.Join(dir, file.Name()))
		if bytes.Contains(content, data) {
			return true
		}
		if !errors.Is(readErr, fs.ErrNotExist) { // a running node removes files
			err = errors.Join(err, readErr)
		}
	}
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		n.t.Fatal(err)
	}
	return false
}
