//go:build unix && long

package e2e

import (
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/placer/placer/client"
	"github.com/placer/placer/internal/test/testproc"
	"github.com/placer/placer/internal/test/teststore"
)

func TestEveryNodeGivesTheSameCandidates(t *testing.T) {
	t.Parallel()
	for _, layout := range []string{"shared", "grouped"} {
		t.Run(layout, func(t *testing.T) {
			c := testproc.New(t, "--layout="+layout, "--replicas=2")
			c.Etcd.Start()
			for i := range 6 {
				c.Join(fmt.Sprintf("--capacity=%dTB", 1+i%3), fmt.Sprint("--zone=z", i%3))
			}
			c.AwaitReady()
			list := teststore.List(chunks(1, 2000)) + "photos/cat.jpg 1\nκλειδί 2\n"
			ask := func(n *testproc.Node) testproc.Result {
				return n.Ctl(list, "-o", "json", "candidates", "-f", "-").Want(0)
			}

			first := ask(c.Nodes[0])
			distinct := map[string]bool{}
			for _, answer := range testproc.Lines[struct{ Candidates []string }](first) {
				distinct[fmt.Sprint(answer.Candidates)] = true
				if len(slices.Compact(slices.Sorted(slices.Values(answer.Candidates)))) != 4 {
					t.Fatalf("want 4 distinct candidates, got %v", answer.Candidates)
				}
			}
			if len(distinct) < 10 {
				t.Fatalf("the keys share only these candidates: %v", distinct)
			}
			agree := func(when string) {
				for _, n := range c.Running() {
					if ask(n).Stdout != first.Stdout {
						t.Errorf("%s, %s gives other candidates", when, n.Name)
					}
				}
			}
			agree("at first")
			c.Nodes[1].Terminate() // it says goodbye, so the others know that it is away
			agree("with a node away")
			c.Nodes[1].Restart()
			agree("with that node at a new address")
		})
	}
}

// A file's calls overlap, and a short call would overtake a long one.
func TestTheFirstMentionInAFileWins(t *testing.T) {
	t.Parallel()
	c := testproc.Start(t, 2)
	const call = 16384
	objects := chunks(1, 2*call)
	var again []client.Object
	for _, o := range objects[len(objects)-100:] {
		again = append(again, client.Object{Key: strings.ToUpper(o.Key), Size: o.Size + 1})
	}
	r := c.Ctl("", "-o", "json", "place", "-f", testproc.TempFile(t, "list", teststore.List(objects)+teststore.List(again))).Want(1, "conflict")
	answers := testproc.Lines[struct{ Key, Status string }](r)
	if len(answers) != len(objects)+len(again) {
		t.Fatalf("got %d answers", len(answers))
	}
	for i, a := range answers {
		if i < len(objects) && (a.Key != objects[i].Key || a.Status != "placed") || i >= len(objects) && a.Status != "conflict" {
			t.Fatalf("answer %d is %+v", i, a)
		}
	}
}

func TestRacingWritersHearTheSameHolders(t *testing.T) {
	t.Parallel()
	type answer struct {
		Key, Status string
		Nodes       []string
		Generation  uint64
	}
	c := testproc.Start(t, 3, "--replicas=2")
	objects := chunks(1, scaled(30_000))
	list := teststore.List(objects)
	results := make([]testproc.Result, len(c.Nodes))
	var writers sync.WaitGroup
	for i, n := range c.Nodes {
		writers.Go(func() { results[i] = n.Ctl(list, "-o", "json", "reserve", "-f", "-") })
	}
	writers.Wait()

	var heard [][]answer
	for _, r := range results {
		if heard = append(heard, testproc.Lines[answer](r.Want(0))); len(heard[len(heard)-1]) != len(objects) {
			t.Fatalf("a writer got %d answers for %d keys", len(heard[len(heard)-1]), len(objects))
		}
	}
	wins := make([]int, len(heard))
	for k, o := range objects {
		statuses, first := map[string]int{}, heard[0][k]
		for writer := range heard {
			a := heard[writer][k]
			if a.Key != o.Key || len(a.Nodes) != 2 || !slices.Equal(a.Nodes, first.Nodes) || a.Generation != first.Generation {
				t.Fatalf("for %s, one writer heard %+v and another %+v", o.Key, first, a)
			}
			if statuses[a.Status]++; a.Status == "reserved" {
				wins[writer]++
			}
		}
		if statuses["reserved"] != 1 || statuses["pending"] != 2 {
			t.Fatalf("for %s, the writers heard %v", o.Key, statuses)
		}
	}
	t.Logf("keys won by each writer: %v", wins)
}
