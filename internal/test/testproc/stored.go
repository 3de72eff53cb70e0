//go:build unix

package testproc

import (
	"bytes"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
)

// Holds reports whether the node's store has these bytes.
func (n *Node) Holds(data []byte) bool {
	n.t.Helper()
	return bytes.Contains(n.DiskBytes("objects", ""), data)
}

// DiskBytes joins the files under a folder of the data dir whose names end in suffix.
func (n *Node) DiskBytes(folder, suffix string) (all []byte) {
	n.t.Helper()
	Check(n.t, filepath.WalkDir(filepath.Join(n.DataDir, folder), func(path string, entry fs.DirEntry, err error) error {
		if err == nil && entry.Type().IsRegular() && strings.HasSuffix(path, suffix) {
			var data []byte
			data, err = os.ReadFile(path)
			all = append(all, data...)
		}
		if errors.Is(err, fs.ErrNotExist) {
			return nil // a running node renames and removes files
		}
		return err
	}))
	return all
}
