//go:build unix

package testproc

import (
	"os"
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
