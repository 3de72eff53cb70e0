// Package demo tells placer's story on real files, with a real cluster.
package demo

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/placer/placer/client"
	"github.com/placer/placer/internal/ctl"
	"github.com/placer/placer/internal/localcluster"
	"github.com/placer/placer/internal/server"
	"github.com/placer/placer/internal/units"
)

const writeBatch = 2048

// shares are the nodes' relative capacities.
var shares = []uint64{1, 1, 2, 2, 4}

type demo struct {
	out, messages io.Writer
	writeErr      error

	cluster *localcluster.Cluster
	client  *client.Client
	// unit is the capacity of a share.
	unit uint64
}

// Run tells the story on the files under path, or on Go's source tree if it is empty.
func Run(ctx context.Context, path string, out, messages io.Writer) (err error) {
	if path == "" {
		if path, err = goSourceTree(ctx); err != nil {
			return err
		}
	}
	files, err := readCorpus(ctx, path)
	if err != nil {
		return err
	}
	d := &demo{out: out, messages: messages}
	d.describe(path, files)

	dir, err := os.MkdirTemp("", "placer-demo-")
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(dir)) }()
	log := slog.New(slog.NewTextHandler(messages, &slog.HandlerOptions{Level: slog.LevelError}))
	if d.cluster, err = localcluster.Start(ctx, dir, localcluster.AnyPort, log); err != nil {
		return err
	}
	defer func() { err = errors.Join(err, d.cluster.Close()) }()
	if err := d.startNodes(ctx, files); err != nil {
		return err
	}
	defer func() { err = errors.Join(err, d.client.Close()) }()
	return errors.Join(d.tell(ctx, files), d.writeErr)
}

func (d *demo) tell(ctx context.Context, files *corpus) error {
	stored, err := d.backUp(ctx, "First backup", files.chunks)
	if err != nil {
		return err
	}
	if _, err := d.backUp(ctx, "The same files again", files.chunks); err != nil {
		return err
	}
	if err := d.compareWithPlainHashing(ctx, stored); err != nil {
		return err
	}
	key := stored[len(stored)/2].Key
	if err := errors.Join(d.placerctl(ctx, "locate", key), d.placerctl(ctx, "explain", key)); err != nil {
		return err
	}
	return d.join(ctx)
}

func (d *demo) say(format string, args ...any) {
	if d.writeErr == nil {
		_, d.writeErr = fmt.Fprintf(d.out, format+"\n", args...)
	}
}

func (d *demo) describe(path string, files *corpus) {
	d.say("Cut %d files under %s into %d content-defined chunks, %s in all.", files.files, path, len(files.chunks), units.FormatSize(files.bytes))
	if files.partial {
		d.say("That is enough for a demo, so the rest was not read.")
	}
	if files.unreadable > 0 {
		d.say("Passed over %d files or folders that could not be read.", files.unreadable)
	}
}

func (d *demo) startNodes(ctx context.Context, files *corpus) (err error) {
	// The files fill about half of the cluster.
	d.unit = max(files.bytes/5, 4*largestChunk)
	for _, share := range shares {
		if _, err := d.cluster.Add(ctx, server.Config{Capacity: share * d.unit, Settings: map[string]string{"drop-delay": "0s"}}); err != nil {
			return err
		}
	}
	d.say("Started etcd and %d nodes on loopback, with capacities in the ratio %s.",
		len(shares), strings.ReplaceAll(strings.Trim(fmt.Sprint(shares), "[]"), " ", ":"))
	d.client, err = client.New(d.cluster.Addrs())
	return err
}

// backUp is a dedup store's write path, less the upload. It returns the new chunks.
func (d *demo) backUp(ctx context.Context, title string, chunks []client.Object) (stored []client.Placement, err error) {
	start := time.Now()
	var newBytes, savedBytes uint64
	for batch := range slices.Chunk(chunks, writeBatch) {
		placements, err := d.client.Reserve(ctx, "", batch)
		if err != nil {
			return nil, err
		}
		var uploaded []client.Reservation
		for _, p := range placements {
			// With one writer, Pending means a repeat within this very batch.
			if p.Status != client.Reserved {
				savedBytes += p.Size
				continue
			}
			newBytes += p.Size
			stored, uploaded = append(stored, p), append(uploaded, client.Reservation{Key: p.Key, Generation: p.Generation})
		}
		outcomes, err := d.client.Commit(ctx, "", uploaded)
		if err != nil {
			return nil, err
		}
		if i := slices.IndexFunc(outcomes, func(o client.Outcome) bool { return o.Status != client.Committed }); i >= 0 {
			return nil, fmt.Errorf("the commit of %s was %s", outcomes[i].Key, outcomes[i].Status)
		}
	}
	d.say("\n%s, in %s:\n  %d new chunks reserved and committed (%s), %d dedup hits (%s saved)", title, time.Since(start).Round(time.Millisecond),
		len(stored), units.FormatSize(newBytes), len(chunks)-len(stored), units.FormatSize(savedBytes))
	return stored, nil
}

// placerctl runs the real command against the demo's cluster.
func (d *demo) placerctl(ctx context.Context, args ...string) error {
	d.say("\n$ placerctl %s", strings.Join(args, " "))
	if code := ctl.Main(ctx, append(args, "--addr", d.cluster.Addrs()[0]), strings.NewReader(""), d.out, d.messages); code != 0 {
		return errors.Join(ctx.Err(), fmt.Errorf("placerctl %s exited with %d", args[0], code))
	}
	return nil
}
