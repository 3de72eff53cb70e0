//go:build unix

package testproc

import (
	"os"
	"os/exec"
	"path/filepath"
	"testing"
)

// TempFile writes a file in a new temporary directory, and returns its path.
func TempFile(t testing.TB, name, content string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), name)
	if err := os.WriteFile(path, []byte(content), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

// CopyDir copies a directory with its modes and times, and returns the copy's path.
func CopyDir(t testing.TB, dir string) string {
	t.Helper()
	copied := filepath.Join(t.TempDir(), filepath.Base(dir))
	Run(t, exec.Command("cp", "-a", dir, copied)).Want(0)
	return copied
}

// BackUp copies a directory, and returns a function that puts the copy in its place.
func BackUp(t testing.TB, dir string) (restore func()) {
	t.Helper()
	backup := CopyDir(t, dir)
	return func() {
		t.Helper()
		Check(t, os.RemoveAll(dir), os.Rename(backup, dir))
	}
}
