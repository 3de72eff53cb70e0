//go:build unix && long

package files

import (
	"bytes"
	"fmt"
	"io"
	"io/fs"
	"math/rand/v2"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"github.com/placer/placer/internal/test/testproc"
)

func randomBytes(seed byte, n int) []byte {
	data := make([]byte, n)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(data) // it cannot fail
	return data
}

func need(t *testing.T, program string) {
	t.Helper()
	if _, err := exec.LookPath(program); err != nil {
		t.Skipf("%s is not installed; Debian has it under that name", program)
	}
}

// writeTree adds a folder of files under root, about 3 MiB in all.
func writeTree(t *testing.T, root, folder string, seed byte) {
	t.Helper()
	dir := filepath.Join(root, folder)
	testproc.Check(t, os.MkdirAll(dir, 0o755))
	for i, size := range []int{0, 1, 5000, 300_000, 3 << 20} {
		testproc.Check(t, os.WriteFile(filepath.Join(dir, fmt.Sprint("file ", i)), randomBytes(seed+byte(i), size), 0o644))
	}
}

// readTree returns the files under root, by their paths from there.
func readTree(t *testing.T, root string) map[string][]byte {
	t.Helper()
	files := map[string][]byte{}
	testproc.Check(t, fs.WalkDir(os.DirFS(root), ".", func(path string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() {
			files[path], err = os.ReadFile(filepath.Join(root, path))
		}
		return err
	}))
	return files
}

func wantSameTree(t *testing.T, original, restored string) {
	t.Helper()
	want, got := readTree(t, original), readTree(t, restored)
	if len(got) != len(want) || len(want) == 0 {
		t.Fatalf("%d of %d files came back", len(got), len(want))
	}
	for path, data := range want {
		if back, found := got[path]; !found || !bytes.Equal(back, data) {
			t.Errorf("%s differs", path)
		}
	}
}

// request sends path as it is, and ends the test unless the answer has that code.
func request(t *testing.T, n *testproc.Node, code int, method, path string, body io.Reader) (http.Header, []byte) {
	t.Helper()
	response := n.Request(method, path, body)
	if response.Code != code {
		t.Fatalf("%s %s: want %d, got %d %.200q", method, path, code, response.Code, response.Body)
	}
	return response.Header, response.Body
}

func wantFile(t *testing.T, c *testproc.Cluster, name string, data []byte) {
	t.Helper()
	if got := c.Ctl("", "file", "get", name).Want(0).Stdout; got != string(data) {
		t.Fatalf("%s came back as %d other bytes", name, len(got))
	}
}
