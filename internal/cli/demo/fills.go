package demo

import (
	"context"
	"fmt"
	"strings"
	"text/tabwriter"

	"github.com/placer/placer/client"
	"github.com/placer/placer/internal/units"
	placerv1 "github.com/placer/placer/proto/placer/v1"
)

// column is one way of spreading the chunks: the bytes on each node, by name.
type column struct {
	title string
	bytes map[string]uint64
}

// compareWithPlainHashing sets the real fills beside those of sending each chunk
// to its first candidates, which is capacity-weighted hashing with no choice.
func (d *demo) compareWithPlainHashing(ctx context.Context, stored []client.Record) error {
	keys := make([]string, len(stored))
	for i, p := range stored {
		keys[i] = p.Key
	}
	candidates, err := d.client.Candidates(ctx, namespace, keys)
	if err != nil {
		return err
	}
	plain := column{"PLAIN HASHING", map[string]uint64{}}
	for i, names := range candidates {
		for _, name := range names[:replicas] {
			plain.bytes[name] += stored[i].Size
		}
	}
	d.say("\nEach node's fill, and how far that is from the cluster's. Plain hashing takes a chunk's first %d candidates.", replicas)
	return d.showFills(ctx, measure("PLACER", stored), plain)
}

func (d *demo) records(ctx context.Context) (records []client.Record, err error) {
	for r, err := range d.client.List(ctx, namespace, client.ListOptions{}) {
		if err != nil {
			return nil, err
		}
		records = append(records, r)
	}
	return records, nil
}

func measure(title string, records []client.Record) column {
	c := column{title, map[string]uint64{}}
	for _, r := range records {
		for _, name := range r.Nodes {
			c.bytes[name] += r.Size
		}
	}
	return c
}

func (d *demo) showFills(ctx context.Context, columns ...column) error {
	status, err := placerv1.NewPlacerServiceClient(d.client.Conn()).GetStatus(ctx, &placerv1.GetStatusRequest{})
	if err != nil {
		return err
	}
	nodes := status.GetNodes()
	rows := [][]string{{"NODE", "CAPACITY"}}
	var capacity float64
	for _, n := range nodes {
		rows = append(rows, []string{n.GetName(), units.FormatSize(n.GetCapacity())})
		capacity += float64(n.GetCapacity())
	}
	last := []string{"imbalance", ""}
	for _, c := range columns {
		var mean, fullest float64
		for _, bytes := range c.bytes {
			mean += float64(bytes) / capacity
		}
		rows[0] = append(rows[0], c.title)
		for i, n := range nodes {
			fill := float64(c.bytes[n.GetName()]) / float64(n.GetCapacity())
			fullest = max(fullest, fill)
			rows[i+1] = append(rows[i+1], fmt.Sprintf("%s %5.1f%% %+7.2f%%", bar(fill), 100*fill, 100*(fill/mean-1)))
		}
		last = append(last, fmt.Sprintf("%.4f", fullest/mean))
	}
	table := tabwriter.NewWriter(d.out, 0, 0, 3, ' ', 0)
	for _, row := range append(rows, last) {
		if _, err := fmt.Fprintln(table, "  "+strings.Join(row, "\t")); err != nil {
			return err
		}
	}
	return table.Flush()
}

func bar(fill float64) string {
	const width = 12
	full := min(width, int(fill*width+0.5))
	return strings.Repeat("█", full) + strings.Repeat("░", width-full)
}
