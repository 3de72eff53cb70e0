//go:build unix

package testproc

import (
	"fmt"
	"io"
	"os"
	"os/exec"
	"strings"
	"sync"
	"syscall"
)

// keeperScript waits for its stdin to close, which happens however the test
// process ends. It then thaws every [Disk], since a process that hangs on one cannot
// die. It kills the process group that holds every child, unmounts the disks, and
// removes the scratch directory.
const keeperScript = `read -r _
for disk in "$2"/disk-*/mount; do mountpoint -q "$disk" && fsfreeze --unfreeze "$disk"; done
kill -s KILL -- "-$1"
for disk in "$2"/disk-*/mount; do mountpoint -q "$disk" && umount --lazy "$disk"; done
rm -rf "$2"`

// keeper cleans up after this process.
type keeper struct {
	group   int
	scratch string
	// lifeline is never written or closed. It is kept here from the garbage collector.
	lifeline io.WriteCloser
}

var theKeeper = sync.OnceValues(func() (*keeper, error) {
	// The leader keeps the group in being while there are no children.
	leader := exec.Command("sh", "-c", "read -r _")
	leader.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	read, write, err := os.Pipe()
	if err != nil {
		return nil, err
	}
	defer func() { _ = read.Close() }() // the children have their own
	leader.Stdin = read
	if err := leader.Start(); err != nil {
		return nil, err
	}
	k := &keeper{group: leader.Process.Pid, lifeline: write}
	if k.scratch, err = os.MkdirTemp("", "placer-test-"); err != nil {
		return nil, err
	}
	cmd := exec.Command("sh", "-c", keeperScript, "keeper", fmt.Sprint(k.group), k.scratch)
	cmd.Stdin, cmd.SysProcAttr = read, &syscall.SysProcAttr{Setpgid: true}
	return k, cmd.Start()
})

// forking is held while a child starts. Until it runs its program, a child has
// a copy of every socket, so one that is closed just then would stay bound.
var forking sync.Mutex

// launch starts cmd in the keeper's care. cmd.Env adds to the environment.
func launch(cmd *exec.Cmd) error {
	forking.Lock()
	defer forking.Unlock()
	k, err := theKeeper()
	if err != nil {
		return fmt.Errorf("starting the process that cleans up: %w", err)
	}
	var inherited []string
	for _, variable := range os.Environ() {
		// The developer's own settings must not point a child at a real cluster.
		if !strings.HasPrefix(variable, "PLACER_") && !strings.HasPrefix(variable, "ETCD_") {
			inherited = append(inherited, variable)
		}
	}
	cmd.Env = append(inherited, cmd.Env...)
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true, Pgid: k.group}
	return cmd.Start()
}
