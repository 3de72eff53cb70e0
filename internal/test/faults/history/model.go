package history

import (
	"slices"
	"strings"

	"github.com/anishathalye/porcupine"
)

// model judges one key's calls.
//
// A write without an answer may take effect at any later time, and one that is
// safe to repeat may do so more than once. Leaving such calls open would make
// porcupine try every subset of them. So they are part of the state instead, and
// each step considers what they may have done by then.
type model struct {
	calls    []Call
	expiring int64
	doubting bool
}

type state struct {
	life
	// flying has a rune for the index of each write that may yet take effect.
	flying string
}

// event is a call's sending, or its answer.
type event struct {
	call    rune
	sending bool
}

func (r *Request) reads() bool { return r.Verb == Locate || r.Verb == Get }

func (r *Request) repeatable() bool { return r.Verb != Delete || r.Generation != 0 }

func (m model) check() porcupine.CheckResult {
	var operations []porcupine.Operation
	for i, c := range m.calls {
		if !c.reads() && (c.repeatable() || c.answer == nil) {
			operations = append(operations, porcupine.Operation{Input: event{rune(i), true}, Call: c.start, Return: c.start})
		}
		if c.answer != nil {
			operations = append(operations, porcupine.Operation{Input: event{rune(i), false}, Call: c.start + 1, Return: c.end})
		}
	}
	steps := porcupine.NondeterministicModel{
		Init:  func() []any { return []any{state{}} },
		Step:  func(s, input, _ any) []any { return m.step(s.(state), input.(event)) },
		Equal: func(a, b any) bool { return a == b },
	}
	return porcupine.CheckOperationsTimeout(steps.ToModel(), operations, 0)
}

func (m model) step(s state, e event) (next []any) {
	if e.sending {
		return []any{state{s.life, s.flying + string(e.call)}}
	}
	c := &m.calls[e.call]
	for _, before := range m.reachable(s, m.expiring != 0 && c.end > m.expiring) {
		before.flying = without(before.flying, e.call)
		for _, o := range before.outcomes(&c.Request) {
			if after, fits := o.heard(c.answer); fits {
				next = append(next, state{after, before.flying})
			}
		}
	}
	return next
}

// reachable returns what s may have become without anybody hearing of it.
func (m model) reachable(s state, expires bool) []state {
	states := []state{s}
	add := func(s state) {
		if !slices.Contains(states, s) {
			states = append(states, s)
		}
	}
	for i := 0; i < len(states); i++ {
		s := states[i]
		if expires && s.phase == pending {
			add(state{s.ended(), s.flying})
		}
		if s.hearsay && s.phase == stored {
			gone := s
			gone.phase = lost
			add(gone)
		}
		for _, call := range s.flying {
			r, flying := &m.calls[call].Request, s.flying
			if !r.repeatable() {
				flying = without(flying, call)
			}
			if m.doubting && r.Verb == Put && s.phase == stored && s.size == r.Size {
				add(state{s.renewed(), flying})
			}
			for _, o := range s.outcomes(r) {
				if o.life != s.life {
					add(state{o.life, flying})
				}
			}
		}
	}
	return states
}

func without(flying string, call rune) string { return strings.Replace(flying, string(call), "", 1) }
