// Package walk lists a store that can only be read one folder at a time.
package walk

import (
	"iter"

	"github.com/placer/placer/internal/objects/store"
)

// Folder is what lies directly in a folder. Names begin at the top of the store, and those of folders end with a slash.
type Folder struct {
	Files   []store.File
	Folders []string
}

// Files yields all that is under start. A folder is read whole before any of it is
// yielded, so that a slow loop keeps nothing open and runs into no server's time-out.
func Files(start string, read func(folder string) (Folder, error)) iter.Seq2[store.File, error] {
	return func(yield func(store.File, error) bool) {
		for pending := []string{start}; len(pending) > 0; {
			last := len(pending) - 1
			folder, err := read(pending[last])
			if err != nil {
				yield(store.File{}, err)
				return
			}
			pending = append(pending[:last], folder.Folders...)
			for _, file := range folder.Files {
				if !yield(file, nil) {
					return
				}
			}
		}
	}
}
