package main

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/placer/placer/placement"
)

// tablesSuite times the way from a list of nodes to the first answer.
func tablesSuite(ctx context.Context, b *bench) error {
	nodes := b.amount(1000, 20)
	grown, members := equalNodes(nodes+1, 3, 2)
	m := grown
	m.Nodes, members = m.Nodes[:nodes], members[:nodes]
	drained := m
	drained.Nodes = slices.Clone(m.Nodes)
	drained.Nodes[0].State = placement.Draining

	var built *placement.Topology
	start := timed("placer", func() (err error) {
		built, err = firstAnswer(new(placement.Topology), m)
		return err
	})
	c := comparison{title: fmt.Sprintf("Tables for 6 of %d nodes, from nothing", nodes), unit: "ms", rounds: 5, contenders: []contender{start}}
	for _, l := range libraries {
		c.contenders = append(c.contenders, timed(l.name, func() error { l.open(members)(nil, "key", 6); return nil }))
	}
	if err := b.compare(ctx, c); err != nil {
		return err
	}
	return b.compare(ctx, comparison{title: "The same tables after a change", unit: "ms", rounds: 5, contenders: []contender{
		timed("placer, a join", func() error { _, err := firstAnswer(built, grown); return err }),
		timed("placer, a drain", func() error { _, err := firstAnswer(built, drained); return err }),
	}})
}

func firstAnswer(previous *placement.Topology, m placement.Map) (*placement.Topology, error) {
	topology, err := previous.With(m)
	if err == nil {
		topology.Candidates(nil, 0)
	}
	return topology, err
}

// timed is a contender whose figure is the milliseconds that work takes.
func timed(name string, work func() error) contender {
	return contender{name, func(context.Context, int) (float64, error) {
		start := time.Now()
		err := work()
		return time.Since(start).Seconds() * 1000, err
	}}
}
