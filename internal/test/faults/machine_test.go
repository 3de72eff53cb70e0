//go:build linux

package faults

import (
	"fmt"
	"sync"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"github.com/placer/placer/internal/test/testproc"
)

// machine is a node, an etcd member or a mover. Several faults may strike it at once.
type machine struct {
	name   string
	launch func() *testproc.Process
	// pid is the latest process's.
	pid atomic.Int64

	mu      sync.Mutex
	process *testproc.Process
	// excused means that the process has been given a reason to end.
	excused bool
	// grounded means that no other fault may start it.
	grounded bool
}

// start does nothing to a machine that is running.
func (m *machine) start() {
	m.mu.Lock()
	defer m.mu.Unlock()
	if !m.grounded && (m.process == nil || !m.process.Running() && m.excused) {
		m.process, m.excused = m.launch(), false
		m.pid.Store(int64(m.process.PID()))
		yield(m.process)
	}
}

// yield puts the children behind this process. It carries all their traffic, so
// on a busy machine it would otherwise be the first to starve, and cut them all off.
func yield(child *testproc.Process) {
	const behind = 5
	own, _ := unix.Getpriority(unix.PRIO_PROCESS, 0) // the kernel gives 20 less the niceness
	if group, err := unix.Getpgid(child.PID()); err == nil {
		_ = unix.Setpriority(unix.PRIO_PGRP, group, 20-own+behind) // it is only a help
	}
}

// with acts on the process if it is running.
func (m *machine) with(act func(*testproc.Process)) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.process != nil && m.process.Running() {
		act(m.process)
	}
}

func (m *machine) kill() {
	m.with(func(p *testproc.Process) {
		m.excused = true
		p.Kill()
	})
}

// whileDown kills the machine, and starts it again after do.
func (m *machine) whileDown(do func()) {
	ground := func(grounded bool) {
		m.mu.Lock()
		defer m.mu.Unlock()
		m.grounded = grounded
	}
	ground(true)
	m.kill()
	do()
	ground(false)
	m.start()
}

func (m *machine) pause()  { m.with((*testproc.Process).Pause) }
func (m *machine) resume() { m.with((*testproc.Process).Resume) }

// limitFiles makes the kernel fail or cut short every write past a size, as on a full disk.
func (m *machine) limitFiles(size uint64) {
	m.with(func(p *testproc.Process) {
		_ = unix.Prlimit(p.PID(), unix.RLIMIT_FSIZE, &unix.Rlimit{Cur: size, Max: unix.RLIM_INFINITY}, nil) // it may just have ended
	})
}

func (m *machine) excuse() { m.with(func(*testproc.Process) { m.excused = true }) }

// crashed returns an error if the process has ended by itself.
func (m *machine) crashed() error {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.process != nil && !m.process.Running() && !m.excused {
		return fmt.Errorf("%s ended by itself:\n%s", m.name, m.process.Log())
	}
	return nil
}
