//go:build unix

package testproc

import (
	"bytes"
	"fmt"
	"os/exec"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/placer/placer/internal/test/await"
)

const (
	// patience is how long a program may take to end, on a busy machine.
	patience = 3 * time.Minute
	// logTail is how much of a log a failed test prints.
	logTail = 4 << 10
)

// Process is a child that runs in the background.
type Process struct {
	t    testing.TB
	name string
	cmd  *exec.Cmd
	log  syncBuffer
	done chan struct{}
}

// Spawn starts cmd, and kills it when the test ends. Its stdout and stderr go
// to Log, unless cmd has them set. name is for messages.
func Spawn(t testing.TB, name string, cmd *exec.Cmd) *Process {
	t.Helper()
	p, err := spawn(t, name, cmd)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		p.Kill()
		if t.Failed() {
			t.Logf("the log of %s (process %d):\n%s", name, p.PID(), tail(p.Log()))
		}
	})
	return p
}

func spawn(t testing.TB, name string, cmd *exec.Cmd) (*Process, error) {
	p := &Process{t: t, name: name, cmd: cmd, done: make(chan struct{})}
	if cmd.Stdout == nil {
		cmd.Stdout = &p.log
	}
	if cmd.Stderr == nil {
		cmd.Stderr = &p.log
	}
	cmd.WaitDelay = 10 * time.Second // a grandchild may hold its pipes
	if err := launch(cmd); err != nil {
		return nil, fmt.Errorf("starting %s: %w", name, err)
	}
	go func() {
		_ = cmd.Wait() // the outcome is in ProcessState
		close(p.done)
	}()
	return p, nil
}

// PID returns the process ID.
func (p *Process) PID() int { return p.cmd.Process.Pid }

// Log returns what the process has printed so far.
func (p *Process) Log() string { return p.log.String() }

// Running reports whether the process has yet to end.
func (p *Process) Running() bool {
	select {
	case <-p.done:
		return false
	default:
		return true
	}
}

// Signal sends a signal, unless the process has ended.
func (p *Process) Signal(signal syscall.Signal) { _ = p.cmd.Process.Signal(signal) }

// Kill is kill -9, and returns once the process is gone.
func (p *Process) Kill() {
	p.Signal(syscall.SIGKILL)
	<-p.done
}

// Pause freezes the process, with its connections open, until Resume.
func (p *Process) Pause() { p.Signal(syscall.SIGSTOP) }

// Resume undoes Pause.
func (p *Process) Resume() { p.Signal(syscall.SIGCONT) }

// Crawl lets the process run for only 0.1 s in every 1.5 s, until stop is called or the
// process ends. It begins with a pause, and the process runs freely once stop returns.
func (p *Process) Crawl() (stop func()) {
	const runs, pauses = 100 * time.Millisecond, 1400 * time.Millisecond
	stopping, stopped := make(chan struct{}), make(chan struct{})
	lasts := func(d time.Duration) bool {
		select {
		case <-time.After(d):
			return true
		case <-stopping:
		case <-p.done:
		}
		return false
	}
	p.Pause()
	go func() {
		defer close(stopped)
		defer p.Resume()
		for lasts(pauses) {
			p.Resume()
			if !lasts(runs) {
				return
			}
			p.Pause()
		}
	}()
	return sync.OnceFunc(func() {
		close(stopping)
		<-stopped
	})
}

// Terminate sends SIGTERM and waits for the exit code.
func (p *Process) Terminate() int {
	p.t.Helper()
	p.Signal(syscall.SIGTERM)
	return p.Wait()
}

// Wait returns the exit code, which is -1 after a fatal signal.
func (p *Process) Wait() int {
	p.t.Helper()
	select {
	case <-p.done:
	case <-time.After(patience):
		p.Signal(syscall.SIGQUIT) // for its stack traces
		defer time.AfterFunc(5*time.Second, p.Kill).Stop()
		<-p.done
		p.t.Errorf("%s did not end within %s", p.name, patience)
	}
	return p.cmd.ProcessState.ExitCode()
}

// Await waits until check returns nil. It fails the test at once if the process ends first.
func (p *Process) Await(check func() error) {
	p.t.Helper()
	await.Until(p.t, func() error {
		running := p.Running()
		err := check()
		if err != nil && !running {
			p.t.Fatalf("%s ended with %v, and still: %v", p.name, p.cmd.ProcessState, err)
		}
		return err
	})
}

// AwaitLog waits until the process has printed text.
func (p *Process) AwaitLog(text string) {
	p.t.Helper()
	p.Await(func() error {
		if !strings.Contains(p.Log(), text) {
			return fmt.Errorf("%s has not printed %q", p.name, text)
		}
		return nil
	})
}

func tail(text string) string {
	if len(text) > logTail {
		return "…" + text[len(text)-logTail:]
	}
	return text
}

type syncBuffer struct {
	mu     sync.Mutex
	buffer bytes.Buffer
}

func (b *syncBuffer) Write(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.buffer.Write(p)
}

func (b *syncBuffer) String() string {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.buffer.String()
}
