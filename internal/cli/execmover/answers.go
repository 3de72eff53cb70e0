package execmover

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strconv"

	"github.com/placer/placer/client"
)

// longestAnswer bounds memory when a command writes an object's bytes to stdout.
const longestAnswer = 64 << 10

type answerJSON struct {
	// ID may be quoted, as shell scripts tend to.
	ID     json.Number `json:"id"`
	Result string      `json:"result"`
	Error  string      `json:"error"`
}

// answers is the command's stdout.
type answers struct {
	tasks    []client.Task
	answered []bool
	errs     []error

	line      []byte
	junk      int
	firstJunk string
}

func newAnswers(tasks []client.Task) *answers {
	return &answers{tasks: tasks, answered: make([]bool, len(tasks)), errs: make([]error, len(tasks))}
}

func (a *answers) Write(p []byte) (int, error) {
	for part := range bytes.Lines(p) {
		a.line = append(a.line, part[:min(len(part), longestAnswer-len(a.line))]...)
		if part[len(part)-1] == '\n' {
			a.endLine()
		}
	}
	return len(p), nil
}

func (a *answers) endLine() {
	line := bytes.TrimSpace(a.line)
	a.line = a.line[:0]
	if len(line) == 0 {
		return
	}
	if err := a.accept(line); err != nil {
		a.junk++
		if a.junk == 1 {
			a.firstJunk = fmt.Sprintf("%.100q: %v", line, err)
		}
	}
}

func (a *answers) accept(line []byte) error {
	var answer answerJSON
	if err := json.Unmarshal(line, &answer); err != nil {
		return errors.New(`an answer looks like {"id": 1, "result": "ok"}`)
	}
	id, err := strconv.Atoi(answer.ID.String())
	if err != nil || id < 1 || id > len(a.tasks) {
		return errors.New("no task in this batch has that id")
	}
	i := id - 1
	result := answer.outcome(a.tasks[i].Op)
	if a.answered[i] && !errors.Is(result, a.errs[i]) {
		// If a task gets two answers, neither ok nor source_missing can be trusted.
		result = errors.New("the command answered more than once")
	}
	a.answered[i], a.errs[i] = true, result
	return nil
}

func (a answerJSON) outcome(op client.Op) error {
	switch {
	case a.Result == "ok", a.Result == "source_missing" && op == client.Drop:
		return nil
	case a.Result == "source_missing":
		return client.ErrSourceMissing
	case a.Result == "retry":
		return errors.New(cmp.Or(a.Error, "the command answered retry"))
	default:
		return fmt.Errorf("the command's result must be ok, retry or source_missing, not %.40q", a.Result)
	}
}

func (a *answers) complete() bool { return !slices.Contains(a.answered, false) }

// results gives each task's outcome, with silence for those that had no answer.
func (a *answers) results(silence error) []error {
	for i, answered := range a.answered {
		if !answered {
			a.errs[i] = silence
		}
	}
	return a.errs
}
