// Package execmover moves external objects by running the user's command.
//
// The command runs in a shell once per batch. It reads tasks on stdin and
// answers on stdout, a JSON object a line, so keys never enter a command line.
package execmover

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os/exec"
	"strings"
	"time"

	"github.com/placer/placer/client"
)

// lingerLimit is how long a process that the command left behind may hold its pipes open.
const lingerLimit = 2 * time.Second

// Mover is a [client.Mover] that runs a shell command. Every field must be set.
type Mover struct {
	Command string
	// Timeout bounds one batch.
	Timeout time.Duration
	// Stderr receives the command's own stderr.
	Stderr io.Writer
	// Notef is told of output that is not an answer, and of a failed command.
	Notef func(format string, args ...any)
}

type taskJSON struct {
	ID        int    `json:"id"`
	Op        string `json:"op"`
	Namespace string `json:"namespace"`
	Key       string `json:"key"`
	Size      uint64 `json:"size"`
	Position  uint64 `json:"position"`
	Node      string `json:"node"`
	NodeAddr  string `json:"node_addr"`
	// A copy has these, even if empty, and a drop does not.
	From     *string `json:"from,omitempty"`
	FromAddr *string `json:"from_addr,omitempty"`
}

// Move runs the command once. An answer counts however the command ends, and
// nothing of its process group is running when Move returns.
func (m *Mover) Move(ctx context.Context, tasks []client.Task) []error {
	ctx, cancel := context.WithTimeoutCause(ctx, m.Timeout, fmt.Errorf("the command was killed after --batch-timeout %s", m.Timeout))
	defer cancel()

	answers, stderr := newAnswers(tasks), &tail{to: m.Stderr}
	cmd := exec.CommandContext(ctx, "sh", "-c", m.Command)
	cmd.Stdin, cmd.Stdout, cmd.Stderr, cmd.WaitDelay = encode(tasks), answers, stderr, lingerLimit
	err := runInOwnGroup(cmd)
	answers.endLine()

	ending := "the command gave no answer"
	switch {
	case err == nil || errors.Is(err, exec.ErrWaitDelay):
	case ctx.Err() != nil:
		ending = context.Cause(ctx).Error()
	default:
		ending = "the command failed: " + err.Error()
		if answers.complete() { // otherwise a task's cause says so
			m.Notef("the command answered every task, but then failed: %v", err)
		}
	}
	if answers.junk > 0 {
		m.Notef("ignored %d of the lines on the command's stdout; the first is %s", answers.junk, answers.firstJunk)
	}
	if last := stderr.String(); last != "" {
		ending += ": " + last
	}
	return answers.results(errors.New(ending))
}

func encode(tasks []client.Task) io.Reader {
	var lines bytes.Buffer
	encoder := json.NewEncoder(&lines)
	encoder.SetEscapeHTML(false)
	for i, t := range tasks {
		line := taskJSON{
			ID: i + 1, Op: string(t.Op), Namespace: t.Namespace, Key: t.Key, Size: t.Size, Position: t.Position,
			Node: t.Node, NodeAddr: t.NodeAddr,
		}
		if t.Op == client.Copy {
			line.From, line.FromAddr = &t.From, &t.FromAddr
		}
		_ = encoder.Encode(line) // neither these types nor a buffer can fail
	}
	return &lines
}

// tail passes output on, and keeps as much of its end as fits in a task's cause.
type tail struct {
	to   io.Writer
	last []byte
	cut  bool
}

func (t *tail) Write(p []byte) (int, error) {
	const kept = 130
	_, _ = t.to.Write(p) // our stderr's trouble must not fail the command
	t.last = append(t.last, p...)
	if len(t.last) > kept {
		t.last, t.cut = append(t.last[:0], t.last[len(t.last)-kept:]...), true
	}
	return len(p), nil
}

func (t *tail) String() string {
	text := strings.Join(strings.Fields(strings.ToValidUTF8(string(t.last), "")), " ")
	if t.cut {
		return "..." + text
	}
	return text
}
