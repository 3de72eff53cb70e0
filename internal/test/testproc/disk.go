//go:build unix

package testproc

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"sync"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/placer/placer/internal/test/await"
)

// Linux's FIFREEZE and FITHAW, which are all that fsfreeze calls.
const ioctlFreeze, ioctlThaw = 0xc0045877, 0xc0045878

// diskBlock is the block size of a Disk.
const diskBlock = 4096

// Disk is a small ext4 file system of a test's own, which can hang and fill up.
// Only child processes may write to it while it can be frozen: a test process that
// is stuck on it cannot die, and then nobody thaws it.
type Disk struct {
	// Dir is an empty directory on the disk, for a node's data.
	Dir string

	t testing.TB
	// root is the open mount point. Freezing goes by this and not by a path, so it
	// cannot reach another file system, even if someone unmounts this one.
	root *os.File

	mu     sync.Mutex
	frozen bool
}

// NewDisk mounts a disk of size bytes, of which ext4 takes 5 MiB or more for itself.
// It skips the test unless it runs as root on a Linux with loop devices. Call it
// before starting the processes that use the disk, so that they end first.
func NewDisk(t testing.TB, size int64) *Disk {
	t.Helper()
	if runtime.GOOS != "linux" || os.Geteuid() != 0 {
		t.Skip("a disk of the test's own needs root on Linux")
	}
	for _, program := range []string{"mkfs.ext4", "mount", "umount", "mountpoint", "losetup", "fsfreeze", "fallocate"} {
		if _, err := exec.LookPath(program); err != nil {
			t.Skip(err)
		}
	}
	k, err := theKeeper()
	Check(t, err)
	dir, err := os.MkdirTemp(k.scratch, "disk-") //nolint:usetesting // keeperScript looks here
	Check(t, err)
	image, mountPoint := filepath.Join(dir, "image"), filepath.Join(dir, "mount")
	Check(t, errors.Join(os.Mkdir(mountPoint, 0o700), os.WriteFile(image, nil, 0o600), os.Truncate(image, size)))
	// No blocks are kept for root, so the disk is as full for root as for anyone.
	Run(t, exec.Command("mkfs.ext4", "-q", "-F", "-m0", fmt.Sprint("-b", diskBlock), "-Elazy_journal_init", image)).Want(0)
	mountLoop(t, image, mountPoint)

	d := &Disk{t: t, Dir: filepath.Join(mountPoint, "data")}
	t.Cleanup(func() {
		d.Thaw()
		_ = d.root.Close() // it was only read
		Run(t, exec.Command("umount", "--lazy", mountPoint)).Want(0)
		Check(t, os.RemoveAll(dir))
	})
	d.root, err = os.Open(mountPoint)
	Check(t, err)
	var inside, outside unix.Stat_t
	Check(t, errors.Join(unix.Fstat(int(d.root.Fd()), &inside), unix.Stat(dir, &outside)))
	if inside.Dev == outside.Dev {
		t.Fatalf("nothing is mounted at %s", mountPoint)
	}
	Check(t, os.Mkdir(d.Dir, 0o700))
	// The context ends before any cleanup runs, and so before any process is killed.
	context.AfterFunc(t.Context(), d.Thaw)
	return d
}

// mountLoop mounts image on a loop device that is released with the mount. Linux adds
// devices as needed, but a container may have a fixed few, and then this waits for one.
func mountLoop(t testing.TB, image, mountPoint string) {
	t.Helper()
	await.Until(t, func() error {
		inUse := Run(t, exec.Command("losetup", "--all")).Stdout != ""
		mount := exec.Command("mount", "-t", "ext4", "-o", "loop,noatime,noinit_itable", image, mountPoint)
		mount.Env = []string{"LC_ALL=C"}
		r := Run(t, mount)
		if r.Code == 0 {
			return nil
		}
		_, err := os.Stat("/dev/loop-control")
		if err != nil || !inUse || !strings.Contains(r.Stderr, "loop device") {
			t.Skip("loop mounts do not work here: " + r.Stderr)
		}
		return errors.New(r.Stderr)
	})
}

// OwnDisk puts the node's data dir on a [NewDisk]. Call it before the first Start.
func (n *Node) OwnDisk(size int64) *Disk {
	n.t.Helper()
	d := NewDisk(n.t, size)
	n.DataDir = d.Dir
	return d
}

// Freeze makes every write to the disk hang until Thaw or the end of the test. Reads go on.
// A process that hangs so cannot die, so thaw the disk before [Process.Kill].
func (d *Disk) Freeze() { d.setFrozen(true, ioctlFreeze) }

// Thaw undoes Freeze. It does nothing to a disk that is not frozen.
func (d *Disk) Thaw() { d.setFrozen(false, ioctlThaw) }

func (d *Disk) setFrozen(frozen bool, request uint) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.frozen == frozen || frozen && d.t.Context().Err() != nil {
		return
	}
	if err := unix.IoctlSetInt(int(d.root.Fd()), request, 0); err != nil {
		d.t.Errorf("setting %s to frozen=%t: %v", d.root.Name(), frozen, err)
		return
	}
	d.frozen = frozen
}

// Available returns how many bytes are free.
func (d *Disk) Available() int64 {
	d.t.Helper()
	var stat unix.Statfs_t
	Check(d.t, unix.Fstatfs(int(d.root.Fd()), &stat))
	return int64(stat.Bavail) * diskBlock
}

// Fill has another program take every free block, outside Dir, so that a write
// that needs a new block gets ENOSPC. Blocks that are freed later stay free.
func (d *Disk) Fill() {
	d.t.Helper()
	d.FillTo(0)
}

// FillTo is [Disk.Fill], but leaves at most free bytes.
func (d *Disk) FillTo(free int64) {
	d.t.Helper()
	d.wantThawed()
	Check(d.t, os.MkdirAll(d.ballast(), 0o700))
	await.Until(d.t, func() error {
		// Blocks of deleted files come free only when the journal commits.
		Run(d.t, exec.Command("sync", "--file-system", d.ballast())).Want(0)
		excess := d.Available() - free
		if excess <= 0 {
			return nil
		}
		// This fails if a node takes blocks meanwhile, but keeps the blocks that it got.
		r := Run(d.t, exec.Command("sh", "-c", `fallocate --length "$1" "$(mktemp -p "$2")"`, "fill", fmt.Sprint(excess), d.ballast()))
		return fmt.Errorf("%d bytes too many were free. %s", excess, r.Stderr)
	})
}

// Free gives back all that Fill and FillTo took.
func (d *Disk) Free() {
	d.t.Helper()
	d.wantThawed()
	Check(d.t, os.RemoveAll(d.ballast()))
	Run(d.t, exec.Command("sync", "--file-system", d.Dir)).Want(0)
}

func (d *Disk) ballast() string { return filepath.Join(d.root.Name(), "ballast") }

// wantThawed keeps the test process from hanging on its own disk.
func (d *Disk) wantThawed() {
	d.t.Helper()
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.frozen {
		d.t.Fatal("a frozen disk cannot be filled or freed")
	}
}
