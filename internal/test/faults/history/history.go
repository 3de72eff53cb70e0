// Package history records what clients asked and heard, and checks with
// porcupine that each key's calls fit one life story of its record.
package history

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/anishathalye/porcupine"
)

// Verb is what a call does to its key.
type Verb string

// The verbs.
const (
	Reserve Verb = "reserve"
	Commit  Verb = "commit"
	Place   Verb = "place"
	Import  Verb = "import"
	Delete  Verb = "delete"
	Locate  Verb = "locate"
	Put     Verb = "put"
	Get     Verb = "get"
)

// Request is one key's part of a call. Two objects of a key are told apart by their sizes and versions.
type Request struct {
	Verb           Verb
	Namespace, Key string
	Size           uint64
	// Version stands for a put's bytes, among those of one size. It may be 0 if the size says it all.
	Version uint8
	// Generation is for a commit, or a delete of one life.
	Generation  uint64
	UnusedSince uint64
	// Epoch is the namespace's latest that was acknowledged before the call.
	Epoch uint64
	// Failed has the nodes that a reserve names as having failed its writer.
	Failed []string
}

// Answer is what the caller heard. Status is a client.Status or a client.State.
type Answer struct {
	Status           string
	Size, Generation uint64
	Holders          []string
	// Version is that of the bytes that a get has read, or 0.
	Version uint8
}

// Call is a request whose outcome is unknown until it has an answer.
type Call struct {
	Request
	answer *Answer
	// start and end order the events, and began and took are for people.
	start, end  int64
	began, took time.Duration
}

// History is safe for concurrent use.
type History struct {
	began time.Time

	mu     sync.Mutex
	events int64
	keys   map[string][]*Call
	// answered counts by verb and status.
	answered map[string]int
	// expiring is the event from which pending records may expire, or 0.
	expiring int64
	doubting atomic.Bool
}

// New returns an empty history.
func New() *History {
	return &History{began: time.Now(), keys: map[string][]*Call{}, answered: map[string]int{}}
}

// Begin records a request that is about to be sent.
func (h *History) Begin(r Request) *Call {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.events += 2
	c, name := &Call{Request: r, start: h.events, began: time.Since(h.began)}, r.Namespace+"/"+r.Key
	h.keys[name] = append(h.keys[name], c)
	return c
}

// End records the answer to a call.
func (h *History) End(c *Call, a Answer) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.events += 2
	c.answer, c.end, c.took = &a, h.events, time.Since(h.began)-c.began
	h.answered[string(c.Verb)+" "+a.Status]++
}

// AllowExpiry says that pending records may expire from now on.
func (h *History) AllowExpiry() {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.expiring = cmp.Or(h.expiring, h.events+1)
}

// AllowDoubt says that a store may have gone back in time. A put that meets only doubted
// copies gives their record a new generation. The object stays stored, with the same bytes.
func (h *History) AllowDoubt() { h.doubting.Store(true) }

// Answered counts the calls with a verb that heard a status.
func (h *History) Answered(verb Verb, status string) int {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.answered[string(verb)+" "+status]
}

// Verdict is what a check found.
type Verdict struct {
	Answered, Unknown int
	// Violations has a sentence and the calls for each key that fits no story.
	Violations []string
}

// Check may run beside calls. Those under way count as unknown.
func (h *History) Check() (v Verdict) {
	keys, expiring := h.snapshot()
	for name, calls := range keys {
		for _, c := range calls {
			if c.answer == nil {
				v.Unknown++
			} else {
				v.Answered++
			}
		}
		switch {
		case !sameHolders(calls):
			v.Violations = append(v.Violations, describe(name+": writers of one generation heard different holders", calls))
		case slices.ContainsFunc(calls, sentToFailedNode):
			v.Violations = append(v.Violations, describe(name+": a writer was sent to a node that it had reported", calls))
		case model{calls, expiring, h.doubting.Load()}.check() != porcupine.Ok:
			v.Violations = append(v.Violations, describe(name+": the calls are not linearizable", calls))
		}
	}
	slices.Sort(v.Violations)
	return v
}

func (h *History) snapshot() (keys map[string][]Call, expiring int64) {
	h.mu.Lock()
	defer h.mu.Unlock()
	keys = map[string][]Call{}
	for name, calls := range h.keys {
		for _, c := range calls {
			keys[name] = append(keys[name], *c)
		}
	}
	return keys, h.expiring
}

// Describe lists a key's calls.
func (h *History) Describe(namespace, key string) string {
	keys, _ := h.snapshot()
	return describe("the calls", keys[namespace+"/"+key])
}

// sameHolders rests on pending records never moving. An imported record can be
// "pending" to a writer while it is stored, and moves. Nobody has reserved that generation.
func sameHolders(calls []Call) bool {
	imported := slices.ContainsFunc(calls, func(c Call) bool { return c.Verb == Import })
	reserved := func(generation uint64) bool {
		return slices.ContainsFunc(calls, func(c Call) bool {
			return c.answer != nil && c.answer.Status == "reserved" && c.answer.Generation == generation
		})
	}
	heard := map[uint64][]string{}
	for _, c := range calls {
		if a := c.answer; a != nil && (a.Status == "reserved" || a.Status == "pending" && (!imported || reserved(a.Generation))) {
			holders := slices.Sorted(slices.Values(a.Holders))
			if before, known := heard[a.Generation]; known && !slices.Equal(before, holders) {
				return false
			}
			heard[a.Generation] = holders
		}
	}
	return true
}

func sentToFailedNode(c Call) bool {
	return c.answer != nil && (c.answer.Status == "reserved" || c.answer.Status == "pending") &&
		slices.ContainsFunc(c.answer.Holders, func(node string) bool { return slices.Contains(c.Failed, node) })
}

func describe(title string, calls []Call) string {
	var b strings.Builder
	b.WriteString(title)
	for _, c := range calls {
		fmt.Fprintf(&b, "\n  %8.3fs %-7s size %d generation %d epoch %d unused-since %d", c.began.Seconds(), c.Verb, c.Size, c.Generation, c.Epoch, c.UnusedSince)
		if c.Version != 0 {
			fmt.Fprintf(&b, " version %d", c.Version)
		}
		if len(c.Failed) > 0 {
			fmt.Fprintf(&b, " failed %v", c.Failed)
		}
		if a := c.answer; a != nil {
			fmt.Fprintf(&b, " -> %.3fs %s size %d generation %d %v", (c.began + c.took).Seconds(), a.Status, a.Size, a.Generation, a.Holders)
			if a.Version != 0 {
				fmt.Fprintf(&b, " version %d", a.Version)
			}
		} else {
			b.WriteString(" -> unknown")
		}
	}
	return b.String()
}
