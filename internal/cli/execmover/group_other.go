//go:build !unix

package execmover

import "os/exec"

// runInOwnGroup has no process groups here, so only the shell is ever killed.
func runInOwnGroup(cmd *exec.Cmd) error { return cmd.Run() }
