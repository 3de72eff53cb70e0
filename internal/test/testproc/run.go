//go:build unix

package testproc

import (
	"encoding/json"
	"os/exec"
	"strings"
	"testing"
)

// Result is how a program ended.
type Result struct {
	Stdout, Stderr string
	// Code is the exit code, or -1 if there is none.
	Code int

	t       testing.TB
	command string
}

// Run runs cmd to its end. If cmd.Stdout is set, Result.Stdout stays empty. Run
// may be called from any goroutine.
func Run(t testing.TB, cmd *exec.Cmd) Result {
	t.Helper()
	var stdout strings.Builder
	if cmd.Stdout == nil {
		cmd.Stdout = &stdout
	}
	r := Result{t: t, command: cmd.String(), Code: -1}
	p, err := spawn(t, r.command, cmd)
	if err != nil {
		t.Error(err)
		return r
	}
	r.Code = p.Wait()
	r.Stdout, r.Stderr = stdout.String(), p.Log()
	return r
}

// Want ends the test unless the exit code is code and stderr holds every message.
func (r Result) Want(code int, messages ...string) Result {
	r.t.Helper()
	ok := r.Code == code
	for _, message := range messages {
		ok = ok && strings.Contains(r.Stderr, message)
	}
	if !ok {
		r.t.Fatalf("%s\nwant exit %d with %q, got exit %d\nstdout: %s\nstderr: %s", r.command, code, messages, r.Code, tail(r.Stdout), tail(r.Stderr))
	}
	return r
}

// Lines decodes the stdout of a command that ran with -o json.
func Lines[T any](r Result) []T {
	r.t.Helper()
	var values []T
	for line := range strings.Lines(r.Stdout) {
		var value T
		if err := json.Unmarshal([]byte(line), &value); err != nil {
			r.t.Fatalf("%s printed %q: %v", r.command, line, err)
		}
		values = append(values, value)
	}
	return values
}

// Ctl runs placerctl against the nodes at addrs, with a patient time-out that args may override.
func Ctl(t testing.TB, addrs []string, stdin string, args ...string) Result {
	t.Helper()
	cmd := CtlCommand(t, addrs, args...)
	cmd.Stdin = strings.NewReader(stdin)
	return Run(t, cmd)
}

// CtlCommand returns the command that [Ctl] runs, for other streams or for [Spawn].
func CtlCommand(t testing.TB, addrs []string, args ...string) *exec.Cmd {
	t.Helper()
	return Command(t, "placerctl", append([]string{"--addr=" + strings.Join(addrs, ","), "--timeout=90s"}, args...)...)
}
