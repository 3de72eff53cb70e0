package main

import (
	"context"
	"fmt"
	"time"

	"github.com/placer/placer/client"
	"github.com/placer/placer/internal/cli/loadtest"
	"github.com/placer/placer/internal/test/testproc"
)

// namespacesSuite lists the namespaces of three clusters, which all run meanwhile.
func namespacesSuite(ctx context.Context, b *bench) error {
	return within(ctx, func(s *scope) error {
		few, many := b.size(100_000, 1000), b.amount(10_000_000, 10_000)
		var contenders []contender
		for _, estate := range []struct{ records, namespaces int }{{many, 10}, {few, 10}, {few, b.size(10_000, 100)}} {
			c := testproc.Start(s, 3).Client()
			if err := spreadOver(ctx, c, estate.records, estate.namespaces); err != nil {
				return err
			}
			contenders = append(contenders, contender{
				fmt.Sprintf("placer, %d records in %d namespaces", estate.records, estate.namespaces),
				func(ctx context.Context, _ int) (float64, error) {
					return timeListing(ctx, c, estate.records, estate.namespaces)
				},
			})
		}
		return b.compare(ctx, comparison{title: "Listing the namespaces, with their usage", unit: "ms", rounds: 31, warmUp: true, contenders: contenders})
	})
}

// spreadOver places new chunks, as many in each namespace.
func spreadOver(ctx context.Context, c *client.Client, records, namespaces int) error {
	shape := loadtest.Shape{Batch: min(10_000, records/namespaces), Callers: bulk.Callers}
	_, err := shape.Drive(ctx, records, func(_, from, to int) error {
		_, err := c.Place(ctx, fmt.Sprint("team-", from/shape.Batch%namespaces), chunks(from, to))
		return err
	})
	return err
}

func timeListing(ctx context.Context, c *client.Client, records, namespaces int) (milliseconds float64, err error) {
	began := time.Now()
	listed, err := c.Namespaces(ctx)
	took, objects := time.Since(began), 0
	for _, n := range listed {
		objects += int(n.Objects)
	}
	if err == nil && (len(listed) != namespaces || objects != records) {
		err = fmt.Errorf("it lists %d objects in %d namespaces", objects, len(listed))
	}
	return took.Seconds() * 1000, err
}
