//go:build unix

package execmover

import (
	"fmt"
	"os/exec"
	"syscall"
)

// watchdogScript waits for its stdin to close, as it does however this process
// dies, and then kills its own process group. Linux's Pdeathsig would reach the
// shell alone, and leave the rest of a pipeline to act late.
const watchdogScript = `trap '' HUP INT TERM; read -r _; kill -s KILL 0`

// runInOwnGroup runs cmd in a new process group, and kills that group when cmd
// ends, when its context does, and when this process dies.
func runInOwnGroup(cmd *exec.Cmd) error {
	watchdog := exec.Command("sh", "-c", watchdogScript)
	watchdog.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	if _, err := watchdog.StdinPipe(); err != nil { // Wait closes it
		return err
	}
	if err := watchdog.Start(); err != nil {
		return fmt.Errorf("starting a shell: %w", err)
	}
	// The group's number cannot be given to another until its leader is reaped.
	group := watchdog.Process.Pid
	kill := func() error { return syscall.Kill(-group, syscall.SIGKILL) }
	defer func() {
		_ = kill()
		_ = watchdog.Wait() // it can only say that it was killed
	}()
	cmd.SysProcAttr, cmd.Cancel = &syscall.SysProcAttr{Setpgid: true, Pgid: group}, kill
	return cmd.Run()
}
