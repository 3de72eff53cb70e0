//go:build linux && long

package commands

import (
	"fmt"
	"io"
	"os"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/placer/placer/internal/test/testproc"
)

func TestAnIgnoredFlagChangesNothing(t *testing.T) {
	r := newRig(t, 2, 2)
	keys := numbered("k", 5)
	r.store(keys...)
	r.ctl("-n scratch config set replicas 1").Want(2, "does not take -n")
	r.ctl("-n scratch config set replicas 1 --yes").Want(2, "does not take -n")
	r.ctl("-n scratch node drain node2").Want(2, "does not take -n")
	r.ctl("-n scratch delete -n default k0").Want(2, "takes one value")
	r.wantCopies(2, keys...)
}

func TestLoweringReplicasNeedsConsent(t *testing.T) {
	r := newRig(t, 2, 2)
	r.ctl("config set replicas 1").Want(0) // nothing is stored yet
	keys := numbered("k", 5)
	r.store(keys...)
	r.ctl("config set replicas 2").Want(0)
	r.wantCopies(2, keys...)

	const cost = "drops up to 5 copies (10 B)"
	r.Ctl("y\n", "config", "set", "replicas", "1").Want(2, cost, "--yes")
	r.onTerminal("\n", "config set replicas 1", 2, cost)
	r.wantCopies(2, keys...)

	r.onTerminal("y\n", "config set replicas 1", 0, cost)
	r.wantCopies(1, keys...)
}

func TestWritingOffALiveNodeNeedsConsent(t *testing.T) {
	r := newRig(t, 2, 2)
	keys := numbered("k", 5)
	r.store(keys...)
	r.ctl("node remove --lost node2").Want(2, "5 copies", "is alive", "--yes")
	r.wantCopies(2, keys...)
	r.ctl("node remove --lost --yes node2").Want(0, "5 copies")
}

func TestWritingOffLastCopiesNeedsConsent(t *testing.T) {
	r := newRig(t, 3, 2)
	r.store(numbered("k", 12)...)
	r.ctl("rebalance pause").Want(0)
	r.Nodes[2].Terminate()
	r.Nodes[0].AwaitAlive(2)
	r.ctl("node remove --lost node3").Want(0) // each object has another copy

	last := 0
	for _, record := range r.records("default") {
		if len(record.Nodes) == 1 && record.Nodes[0] == "node2" {
			last++
		}
	}
	r.Nodes[1].Terminate()
	r.Nodes[0].AwaitAlive(1)
	r.ctl("node remove --lost node2").Want(2, fmt.Sprintf("leaves %d objects", last), "--yes")
	if lost := r.ctl("ls --state lost").Want(0).Stdout; lost != "" {
		t.Fatalf("a refused command lost objects:\n%s", lost)
	}
	r.ctl("node remove --lost --yes node2").Want(0)
	if lost := testproc.Lines[record](r.ctl("-o json ls --state lost").Want(0)); len(lost) != last {
		t.Errorf("%d objects are lost, and the stated cost was %d", len(lost), last)
	}
}

// onTerminal runs placerctl on a terminal, on which answer is typed.
func (r *rig) onTerminal(answer, line string, code int, cost string) {
	r.t.Helper()
	keyboard, err := os.OpenFile("/dev/ptmx", os.O_RDWR|unix.O_NOCTTY, 0)
	r.Check(err)
	defer func() { _ = keyboard.Close() }()
	r.Check(unix.IoctlSetPointerInt(int(keyboard.Fd()), unix.TIOCSPTLCK, 0))
	number, err := unix.IoctlGetInt(int(keyboard.Fd()), unix.TIOCGPTN)
	r.Check(err)
	terminal, err := os.OpenFile(fmt.Sprint("/dev/pts/", number), os.O_RDWR|unix.O_NOCTTY, 0)
	r.Check(err)
	_, err = io.WriteString(keyboard, answer)
	r.Check(err)

	cmd := testproc.CtlCommand(r.t, r.Addrs(), strings.Fields(line)...)
	cmd.Stdin, cmd.Stderr = terminal, terminal
	_ = cmd.Run() // the exit code is checked below
	r.Check(terminal.Close())
	screen, _ := io.ReadAll(keyboard) // a terminal ends with EIO
	if got := cmd.ProcessState.ExitCode(); got != code || !strings.Contains(string(screen), cost) || !strings.Contains(string(screen), "[y/N]") {
		r.t.Fatalf("%s: exit %d, want %d with %q and a question:\n%s", line, got, code, cost, screen)
	}
}
