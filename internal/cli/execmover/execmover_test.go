//go:build unix

package execmover

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/placer/placer/client"
)

const answerAll = `sed 's/,"op".*/,"result":"ok"}/'`

type run struct {
	errs          []error
	stderr, notes strings.Builder
}

func move(ctx context.Context, command string, timeout time.Duration, tasks []client.Task) *run {
	r := new(run)
	m := Mover{Command: command, Timeout: timeout, Stderr: &r.stderr, Notef: func(format string, args ...any) {
		fmt.Fprintf(&r.notes, format+"\n", args...)
	}}
	r.errs = m.Move(ctx, tasks)
	return r
}

func copies(n int) []client.Task {
	tasks := make([]client.Task, n)
	for i := range tasks {
		tasks[i] = client.Task{Op: client.Copy, Namespace: "default", Key: fmt.Sprint("key-", i), Node: "b", From: "a"}
	}
	return tasks
}

func TestTasksHaveTheDocumentedFields(t *testing.T) {
	r := move(t.Context(), "cat >&2", time.Minute, []client.Task{
		{Op: client.Copy, Namespace: "n", Key: `$(a) <"é">`, Size: 5, Position: 1<<64 - 1, Node: "b", NodeAddr: "b:1", From: "a"},
		{Op: client.Drop, Namespace: "n", Key: "k", Position: 2, Node: "a"},
	})
	want := `{"id":1,"op":"copy","namespace":"n","key":"$(a) <\"é\">","size":5,"position":18446744073709551615,"node":"b","node_addr":"b:1","from":"a","from_addr":""}
{"id":2,"op":"drop","namespace":"n","key":"k","size":0,"position":2,"node":"a","node_addr":""}
`
	if got := r.stderr.String(); got != want {
		t.Errorf("got\n%swant\n%s", got, want)
	}
}

func TestAnswers(t *testing.T) {
	for _, c := range []struct {
		name, command string
		causes        []string // "" is ok
		note          string
	}{
		{"all ok", answerAll, []string{"", ""}, ""},
		{"any order, quoted id, no last newline", `printf '{"id":"2","result":"ok"}\r\n\n{"id":1,"result":"source_missing"}'`,
			[]string{client.ErrSourceMissing.Error(), ""}, ""},
		{"retry", `echo '{"id":1,"result":"retry","error":"disk is busy"}'; echo '{"id":2,"result":"retry"}'`,
			[]string{"disk is busy", "answered retry"}, ""},
		{"silence", `true`, []string{"no answer", "no answer"}, ""},
		{"ok before a failure", `echo '{"id":1,"result":"ok"}'; echo no space >&2; exit 7`, []string{"", "exit status 7: no space"}, ""},
		{"all ok before a failure", answerAll + "; exit 7", []string{"", ""}, "exit status 7"},
		{"end of a long stderr", `seq 10000 >&2; exit 1`, []string{"9999 10000", "exit status 1: ..."}, ""},
		{"no such command", `./no-such-mover`, []string{"127", "no-such-mover"}, ""},
		{"junk", `echo copying; echo '{"id":3,"result":"ok"}'; echo '{"result":"ok"}'; ` + answerAll, []string{"", ""},
			`ignored 3 of the lines on the command's stdout; the first is "copying"`},
		{"endless line", `head -c 1000000 /dev/zero; echo; ` + answerAll, []string{"", ""}, "ignored 1"},
		{"unknown result", `echo '{"id":1,"result":"done"}'; echo '{"id":2}'`, []string{`not "done"`, `not ""`}, ""},
		{"two answers", answerAll + `; echo '{"id":1,"result":"source_missing"}'; echo '{"id":2,"result":"ok"}'`, []string{"more than once", ""}, ""},
	} {
		t.Run(c.name, func(t *testing.T) {
			r := move(t.Context(), c.command, time.Minute, copies(2))
			for i, want := range c.causes {
				if err := r.errs[i]; (err == nil) != (want == "") || !strings.Contains(fmt.Sprint(err), want) {
					t.Errorf("task %d: got %v, want %q", i+1, err, want)
				}
			}
			if notes := r.notes.String(); (notes == "") != (c.note == "") || !strings.Contains(notes, c.note) {
				t.Errorf("notes: got %q, want %q", notes, c.note)
			}
		})
	}
}

func TestSourceMissingIsOnlyForCopies(t *testing.T) {
	r := move(t.Context(), `sed 's/,"op".*/,"result":"source_missing"}/'`, time.Minute, []client.Task{{Op: client.Copy}, {Op: client.Drop}})
	if !errors.Is(r.errs[0], client.ErrSourceMissing) || r.errs[1] != nil {
		t.Errorf("got %v", r.errs)
	}
}

func TestBigBatchesDoNotDeadlock(t *testing.T) {
	const n = 16384
	neverReads := fmt.Sprintf(`seq %d | sed 's/.*/{"id":&,"result":"ok"}/'`, n)
	for _, command := range []string{answerAll, neverReads} {
		r := move(t.Context(), command, time.Minute, copies(n))
		if err := errors.Join(r.errs...); err != nil || len(r.errs) != n {
			t.Errorf("%s: %d results, %.200v", command, len(r.errs), err)
		}
	}
}

// lingerer returns a command whose grandchild holds a FIFO open. started waits
// for that, and gone for the end of every process that holds it.
func lingerer(t *testing.T) (command string, started, gone func()) {
	path := filepath.Join(t.TempDir(), "fifo")
	if err := syscall.Mkfifo(path, 0o600); err != nil {
		t.Fatal(err)
	}
	up, down := make(chan struct{}), make(chan struct{})
	go func() {
		defer close(down)
		fifo, err := os.Open(path)
		if err != nil {
			t.Error(err)
			return
		}
		defer func() { _ = fifo.Close() }()
		if _, err := bufio.NewReader(fifo).ReadString('\n'); err == nil {
			close(up)
			_, _ = io.Copy(io.Discard, fifo)
		}
	}()
	await := func(event chan struct{}, what string) func() {
		return func() {
			select {
			case <-event:
			case <-time.After(20 * time.Second):
				t.Errorf("the command's child never %s", what)
			}
		}
	}
	return fmt.Sprintf(`echo '{"id":1,"result":"ok"}'; true | (echo up; sleep 60) >'%s'; true`, path), await(up, "started"), await(down, "ended")
}

func TestCancelKillsTheGroupAndKeepsAnswers(t *testing.T) {
	command, started, gone := lingerer(t)
	ctx, cancel := context.WithCancel(t.Context())
	go func() { started(); cancel() }()
	if r := move(ctx, command, time.Minute, copies(2)); r.errs[0] != nil || r.errs[1] == nil {
		t.Errorf("got %v", r.errs)
	}
	gone()
}

func TestTimeout(t *testing.T) {
	r := move(t.Context(), "sleep 60", 20*time.Millisecond, copies(1))
	if got := fmt.Sprint(r.errs[0]); !strings.Contains(got, "--batch-timeout 20ms") {
		t.Errorf("got %s", got)
	}
}

func TestGroupDiesWithTheMover(t *testing.T) {
	const variable = "EXECMOVER_TEST_COMMAND"
	if command := os.Getenv(variable); command != "" {
		move(t.Context(), command, time.Minute, copies(1))
		return
	}
	command, started, gone := lingerer(t)
	mover := exec.Command(os.Args[0], "-test.run=^"+t.Name()+"$")
	mover.Env = append(os.Environ(), variable+"="+command)
	if err := mover.Start(); err != nil {
		t.Fatal(err)
	}
	started()
	if err := mover.Process.Kill(); err != nil {
		t.Fatal(err)
	}
	_ = mover.Wait()
	gone()
}
