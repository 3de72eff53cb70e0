//go:build unix && long

package e2e

import (
	"math/rand/v2"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"github.com/placer/placer/internal/test/testcluster"
	"github.com/placer/placer/internal/test/testproc"
)

// startInEmptyDir runs placer with dir as its working, home and temporary directory.
func startInEmptyDir(t *testing.T, args ...string) (p *testproc.Process, dir string) {
	t.Helper()
	cmd := testproc.Command(t, "placer", args...)
	cmd.Dir = t.TempDir()
	cmd.Env = []string{"TMPDIR=" + cmd.Dir, "HOME=" + cmd.Dir}
	return testproc.Spawn(t, "placer "+args[0], cmd), cmd.Dir
}

func wantEmpty(t *testing.T, dir string) {
	t.Helper()
	if left, err := os.ReadDir(dir); err != nil || len(left) > 0 {
		t.Errorf("it left %v behind (%v)", left, err)
	}
}

func startDev(t *testing.T, flags ...string) (p *testproc.Process, addr, dir string) {
	t.Helper()
	addr = testproc.FreeAddr(t)
	p, dir = startInEmptyDir(t, append([]string{
		"dev", "--listen", addr, "--gossip", testproc.FreeAddr(t), "--http", testproc.FreeAddr(t), "--etcd-listen", testproc.FreeAddr(t),
	}, flags...)...)
	return p, addr, dir
}

func interrupt(t *testing.T, p *testproc.Process, wantCode int) {
	t.Helper()
	p.Signal(syscall.SIGINT)
	if code := p.Wait(); code != wantCode {
		t.Errorf("Ctrl-C gave exit %d, want %d", code, wantCode)
	}
}

// awaitScratch waits until p has made its temporary directory, and so is starting etcd.
func awaitScratch(p *testproc.Process, dir string) {
	p.Await(func() error {
		if made, _ := filepath.Glob(filepath.Join(dir, "*")); len(made) == 0 {
			return os.ErrNotExist
		}
		return nil
	})
}

func TestDevServesUntilInterrupted(t *testing.T) {
	t.Parallel()
	dev, addr, dir := startDev(t, "--replicas=3")
	dev.AwaitLog("Ctrl-C stops them")
	// What it suggests must work.
	suggestions := regexp.MustCompile(`(?m)^  placerctl (.*)$`).FindAllStringSubmatch(dev.Log(), -1)
	for _, line := range suggestions {
		testproc.Ctl(t, []string{addr}, "", strings.Fields(line[1])...).Want(0)
	}
	if got := testproc.ReadStatus(t, addr); len(got.Nodes) != 4 || got.Objects != 1 || got.Replicas != 3 {
		t.Errorf("want 4 nodes, 3 replicas and the suggested object, got %+v", got)
	}
	interrupt(t, dev, 0)
	wantQuiet(t, dev)
	wantEmpty(t, dir)
}

func TestDevInterruptedWhileStarting(t *testing.T) {
	t.Parallel()
	dev, _, dir := startDev(t, "--nodes=16")
	awaitScratch(dev, dir)
	interrupt(t, dev, 0)
	wantEmpty(t, dir)
}

func TestDevKeepsADataDir(t *testing.T) {
	t.Parallel()
	flags := []string{"--nodes=2", "--data-dir=" + t.TempDir()}
	dev, addr, _ := startDev(t, flags...)
	dev.AwaitLog("2 nodes are ready")
	placed := place(t, testcluster.Dial(t, addr), chunks(1, 100))
	interrupt(t, dev, 0)

	dev, addr, _ = startDev(t, flags...)
	dev.AwaitLog("2 nodes are ready")
	wantStored(t, testcluster.Dial(t, addr), placed)
}

// twinFiles returns a directory with two files of the same 4 MiB.
func twinFiles(t *testing.T) string {
	t.Helper()
	dir, content := t.TempDir(), make([]byte, 4<<20)
	_, _ = rand.NewChaCha8([32]byte{}).Read(content) // it cannot fail
	for _, name := range []string{"original", "copy"} {
		if err := os.WriteFile(filepath.Join(dir, name), content, 0o600); err != nil {
			t.Fatal(err)
		}
	}
	return dir
}

func TestDemoEndsByItselfAndLeavesNothing(t *testing.T) {
	t.Parallel()
	demo, dir := startInEmptyDir(t, "demo", twinFiles(t))
	if code := demo.Wait(); code != 0 {
		t.Fatalf("exit %d", code)
	}
	// The second file repeats the first, and the second backup nearly all of both.
	counts := regexp.MustCompile(`(?s)stored as monday.*new chunks: [1-9].*hits: [1-9].*stored as tuesday.*new chunks: [12] .*hits: [1-9]\d`)
	if !counts.MatchString(demo.Log()) {
		t.Errorf("the output does not match %s", counts)
	}
	for _, part := range []string{"Packed 2 files", "PLAIN HASHING", "files locate", "files explain", "node6 joined", "Read tuesday.tar back"} {
		if !strings.Contains(demo.Log(), part) {
			t.Errorf("the output lacks %q", part)
		}
	}
	wantQuiet(t, demo)
	wantEmpty(t, dir)
}

func TestDemoInterruptedLeavesNothing(t *testing.T) {
	t.Parallel()
	demo, dir := startInEmptyDir(t, "demo", twinFiles(t))
	awaitScratch(demo, dir)
	interrupt(t, demo, 130)
	wantEmpty(t, dir)
}

func TestDemoRefusesAPathWithNothingToRead(t *testing.T) {
	t.Parallel()
	for _, path := range []string{t.TempDir(), filepath.Join(t.TempDir(), "absent")} {
		testproc.Run(t, testproc.Command(t, "placer", "demo", path)).Want(2, path)
	}
}
