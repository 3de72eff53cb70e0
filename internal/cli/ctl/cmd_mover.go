package ctl

import (
	"context"
	"errors"
	"strings"
	"sync"
	"time"

	"github.com/spf13/cobra"

	"github.com/placer/placer/client"
	"github.com/placer/placer/internal/cli"
	"github.com/placer/placer/internal/cli/execmover"
	"github.com/placer/placer/internal/cli/exit"
	"github.com/placer/placer/internal/units"
)

// noteInterval spaces out messages that would otherwise repeat.
const noteInterval = 10 * time.Second

type moverOptions struct {
	command      string
	node         string
	batch        int
	batchTimeout time.Duration
	ordered      bool
}

func (o *moverOptions) addFlags(cmd *cobra.Command) {
	cmd.Flags().StringVar(&o.command, "exec", "", "the shell command, `CMD`, that does a batch of tasks")
	cmd.Flags().IntVar(&o.batch, "batch", 1024, "at most `N` tasks for one run of CMD")
	cmd.Flags().DurationVar(&o.batchTimeout, "batch-timeout", time.Hour, "kill a run of CMD that takes longer")
	cmd.Flags().BoolVar(&o.ordered, "ordered", false, "the store ignores an upload or task whose position is below the highest seen for its key")
}

func (o *moverOptions) check() error {
	switch {
	case strings.TrimSpace(o.command) == "":
		return exit.Usagef("--exec needs the command that copies and drops objects")
	case o.batch < 1 || o.batch > batchKeys:
		return exit.Usagef("--batch must be from 1 to %d, not %d", batchKeys, o.batch)
	case o.batchTimeout <= 0:
		return exit.Usagef("--batch-timeout must be positive, not %s", o.batchTimeout)
	}
	return nil
}

func newMoverCommand(s *session) *cobra.Command {
	var o moverOptions
	cmd := &cobra.Command{
		Use:   "mover --exec CMD",
		Short: "Copy and drop objects in your own store, until stopped",
		Long: `Copy and drop objects in your own store, until stopped. It keeps running while the
cluster is unavailable. With a token that is limited to some namespaces, it gets
only their tasks.

CMD runs in a shell once per batch, and reads a task a line on stdin:

  {"id":1,"op":"copy","namespace":"default","key":"k","size":5,"position":9,
   "node":"b","node_addr":"b:9000","from":"a","from_addr":"a:9000"}

A drop has no from or from_addr. CMD answers each task on stdout:

  {"id":1,"result":"ok"}

The result is ok, retry (with an optional "error"), or source_missing if the
source is reachable and certainly lacks the object. No answer means retry. A task
can come twice, and a copy's node may have the object already.

A mover can stall and act late. So a key stays away from a node for as long as a
task there may still be running. If your store remembers each key's highest
position and ignores tasks with a lower one, --ordered lets keys return sooner.`,
		Example: `  placerctl mover --exec 'python3 examples/dirstore/mover.py /srv/store'
  placerctl mover --node node-2 --exec ./move-local.sh`,
		Args: cli.Takes(),
		RunE: s.withClient(func(cmd *cobra.Command, _ []string) error {
			if err := checkNodeFlag(cmd, o.node); err != nil {
				return err
			}
			return runMover(cmd.Context(), s, o)
		}),
	}
	o.addFlags(cmd)
	cmd.Flags().StringVar(&o.node, "node", "", "only tasks that copy to or drop from this `NODE`")
	return cmd
}

func runMover(ctx context.Context, s *session, o moverOptions) error {
	if err := o.check(); err != nil {
		return err
	}
	var noted time.Time
	m := newMover(s, o)
	m.logBatches = true
	err := s.client.RunMover(ctx, m, client.MoverOptions{Node: o.node, BatchSize: o.batch, Ordered: o.ordered, OnOutage: func(err error) {
		if time.Since(noted) >= noteInterval {
			noted = time.Now()
			s.notef("%v; still trying", err)
		}
	}})
	if ctx.Err() == nil {
		return err
	}
	if s.json() {
		return writeJSON(s.stdout, m.state().moved)
	}
	s.printf("Stopped: %v.", m.state().moved)
	return nil
}

// moved is what a mover has done.
type moved struct {
	CopiedObjects  uint64 `json:"copied_objects"`
	CopiedBytes    uint64 `json:"copied_bytes"`
	DroppedObjects uint64 `json:"dropped_objects"`
	FailedTasks    uint64 `json:"failed_tasks"`
}

func (m moved) String() string {
	text := "copied " + count(m.CopiedObjects, "object") + " (" + units.FormatSize(m.CopiedBytes) + "), dropped " + count(m.DroppedObjects, "copy")
	if m.FailedTasks > 0 {
		text += ", " + count(m.FailedTasks, "failure")
	}
	return text
}

func (m *moved) add(task client.Task, err error) {
	switch {
	case err != nil:
		m.FailedTasks++
	case task.Op == client.Copy:
		m.CopiedObjects++
		m.CopiedBytes += task.Size
	default:
		m.DroppedObjects++
	}
}

type moverState struct {
	moved
	busy bool
}

// mover runs the --exec command, and counts and reports what it does.
type mover struct {
	session    *session
	command    client.Mover
	logBatches bool

	mu  sync.Mutex
	now moverState
}

func newMover(s *session, o moverOptions) *mover {
	return &mover{session: s, command: &execmover.Mover{Command: o.command, Timeout: o.batchTimeout, Stderr: s.stderr, Notef: s.notef}}
}

func (m *mover) state() moverState {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.now
}

func (m *mover) Move(ctx context.Context, tasks []client.Task) []error {
	m.mu.Lock()
	m.now.busy = true
	m.mu.Unlock()

	errs := m.command.Move(ctx, tasks)

	m.mu.Lock()
	defer m.mu.Unlock()
	m.now.busy = false
	var batch moved
	firstFailure := -1
	for i, err := range errs {
		if err != nil && ctx.Err() != nil && !errors.Is(err, client.ErrSourceMissing) {
			continue // cut short, which is not the command's failure
		}
		if err != nil && firstFailure < 0 {
			firstFailure = i
		}
		batch.add(tasks[i], err)
		m.now.add(tasks[i], err)
	}
	if firstFailure >= 0 {
		task := tasks[firstFailure]
		m.session.notef("%v; the first is %s: %s", batch,
			describeTask(string(task.Op), task.Key, task.From, task.Node), printable(errs[firstFailure].Error()))
	} else if m.logBatches {
		m.session.notef("%v", batch)
	}
	return errs
}

func describeTask(op, key, from, node string) string {
	if op == string(client.Copy) {
		return "the copy of " + excerpt(key) + " from " + from + " to " + node
	}
	return "the drop of " + excerpt(key) + " from " + node
}
