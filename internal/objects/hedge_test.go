//go:build unix

package objects_test

import (
	"bytes"
	"os"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/placer/placer/client"
)

// The node still writes and answers, so it is not sick, and only the hedge can end the read.
func TestAReadThatHangsOnOneHolderIsAnsweredByAnother(t *testing.T) {
	s := startSite(t, 2, replicas(2))
	data := content("large", 3<<20)
	must(s.Client().Put(t.Context(), ns, "large", bytes.NewReader(data), client.PutOptions{}))

	// Opening a pipe hangs until somebody writes to it.
	path := must(filepath.Glob(filepath.Join(s.dir, "node1", "objects", "*.obj")))[0]
	check(t, os.Remove(path))
	check(t, syscall.Mkfifo(path, 0o600))
	t.Cleanup(func() {
		release := must(os.OpenFile(path, os.O_RDWR, 0))
		check(t, os.Remove(path))
		check(t, release.Close())
	})
	got, err := read(t, s.Client(s.Addrs()[0]), "large", client.GetOptions{})
	if err != nil || !bytes.Equal(got, data) {
		t.Errorf("got %d bytes, %v", len(got), err)
	}
}
