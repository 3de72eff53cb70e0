//go:build linux

package testproc

import (
	"bufio"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/placer/placer/internal/test/await"
)

// state returns the letter that ps shows for a process, and "" if it is gone.
func state(pid int) string {
	stat, err := os.ReadFile(fmt.Sprintf("/proc/%d/stat", pid))
	if err != nil {
		return ""
	}
	return strings.Fields(string(stat[strings.LastIndexByte(string(stat), ')')+1:]))[0]
}

func awaitState(t *testing.T, p *Process, want string) {
	t.Helper()
	p.Await(func() error {
		if got := state(p.PID()); got != want {
			return fmt.Errorf("%s is in state %q, want %q", p.name, got, want)
		}
		return nil
	})
}

// hangOn freezes d, and returns a process that hangs on it.
func hangOn(t *testing.T, d *Disk) *Process {
	d.Freeze()
	writer := Spawn(t, "the writer", exec.Command("mkdir", filepath.Join(d.Dir, "written")))
	awaitState(t, writer, "D")
	return writer
}

func TestWritesHangUntilTheDiskIsThawed(t *testing.T) {
	t.Parallel()
	d := NewDisk(t, 16<<20)
	writer := hangOn(t, d)
	if entries, err := os.ReadDir(d.Dir); err != nil || len(entries) > 0 {
		t.Fatalf("the frozen disk has %v: %v", entries, err)
	}
	d.Thaw()
	if code := writer.Wait(); code != 0 {
		t.Fatalf("the writer ended with %d", code)
	}
}

func TestAFullDiskRefusesWritesUntilItIsFreed(t *testing.T) {
	t.Parallel()
	d := NewDisk(t, 64<<20)
	write := func() error { return os.WriteFile(filepath.Join(d.Dir, "file"), []byte("x"), 0o600) }
	d.FillTo(1 << 20)
	if free := d.Available(); free > 1<<20 || free < 1<<19 {
		t.Fatalf("%d bytes are free, want about 1 MiB", free)
	}
	d.Fill()
	if err := write(); !errors.Is(err, syscall.ENOSPC) {
		t.Fatalf("got %v, want ENOSPC", err)
	}
	d.Free()
	Check(t, write())
}

// wantNoTrace waits until the writer has ended, and the disk's mount and loop device are gone.
func wantNoTrace(t *testing.T, writer int, dir string) {
	t.Helper()
	disk := filepath.Dir(filepath.Dir(dir))
	await.Until(t, func() error {
		if s := state(writer); s != "" && s != "Z" {
			return fmt.Errorf("the writer is in state %s", s)
		}
		mounts, err := os.ReadFile("/proc/self/mounts")
		if strings.Contains(string(mounts)+Run(t, exec.Command("losetup", "--all")).Stdout, disk) {
			return fmt.Errorf("%s is still in use", disk)
		}
		return err
	})
}

func TestAFrozenDiskEndsWithItsTest(t *testing.T) {
	t.Parallel()
	var writer int
	var dir string
	t.Run("left frozen", func(t *testing.T) {
		d := NewDisk(t, 16<<20)
		writer, dir = hangOn(t, d).PID(), d.Dir
	})
	if dir == "" {
		t.Skip("there was no disk")
	}
	wantNoTrace(t, writer, dir)
}

// TestAFrozenDiskEndsWithAKilledTest runs itself as the test that is killed.
func TestAFrozenDiskEndsWithAKilledTest(t *testing.T) {
	t.Parallel()
	d := NewDisk(t, 16<<20) // in the parent too, so that both skip alike
	if os.Getenv("DOOMED_DISK") != "" {
		writer := hangOn(t, d)
		fmt.Println(writer.PID(), d.Dir)
		writer.Wait()
		return
	}

	cmd := exec.Command(os.Args[0], "-test.run=^"+t.Name()+"$")
	cmd.Env = []string{"DOOMED_DISK=1"}
	stdout, err := cmd.StdoutPipe()
	Check(t, err)
	doomed := Spawn(t, "the doomed test", cmd)
	var writer int
	var dir string
	_, err = fmt.Fscanln(bufio.NewReader(stdout), &writer, &dir)
	Check(t, err)
	doomed.Kill()
	wantNoTrace(t, writer, dir)
}

func TestACrawlingProcessRunsNowAndThen(t *testing.T) {
	t.Parallel()
	cmd := exec.Command("cat")
	stdin, err := cmd.StdinPipe()
	Check(t, err)
	p := Spawn(t, "cat", cmd)
	stop := p.Crawl()
	awaitState(t, p, "T")
	_, err = fmt.Fprintln(stdin, "an echo")
	Check(t, err)
	p.AwaitLog("an echo")
	awaitState(t, p, "T")
	stop()
	if state(p.PID()) == "T" {
		t.Fatal("the process is still paused")
	}
}
