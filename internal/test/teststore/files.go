package teststore

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/placer/placer/client"
)

// Files is a store of plain files, with a folder for each node, and a [client.Mover]
// between them. Unlike [Store], it keeps real bytes and knows nothing of positions.
type Files struct {
	Root string
	// Copies and Drops count what Move has done. Read them only while no mover runs.
	Copies, Drops int
}

// Path returns where a node keeps a key.
func (f *Files) Path(node, key string) string { return filepath.Join(f.Root, node, key) }

// Write puts a key's bytes on a node.
func (f *Files) Write(node, key string, data []byte) error {
	path := f.Path(node, key)
	if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		return err
	}
	return os.WriteFile(path, data, 0o600)
}

// Move implements [client.Mover].
func (f *Files) Move(_ context.Context, tasks []client.Task) []error {
	errs := make([]error, len(tasks))
	for i, task := range tasks {
		errs[i] = f.do(task)
	}
	return errs
}

func (f *Files) do(task client.Task) error {
	if task.Op == client.Drop {
		f.Drops++
		return os.RemoveAll(f.Path(task.Node, task.Key))
	}
	data, err := os.ReadFile(f.Path(task.From, task.Key))
	if errors.Is(err, fs.ErrNotExist) {
		return client.ErrSourceMissing
	}
	if err != nil {
		return err
	}
	f.Copies++
	return f.Write(task.Node, task.Key, data)
}
