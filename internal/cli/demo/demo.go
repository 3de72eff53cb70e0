// Package demo stores real files on a local cluster, and shows what placer does with them.
package demo

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"strconv"
	"strings"

	"github.com/placer/placer/client"
	"github.com/placer/placer/internal/cli/ctl"
	"github.com/placer/placer/internal/files"
	"github.com/placer/placer/internal/node"
	"github.com/placer/placer/internal/node/local"
	"github.com/placer/placer/internal/units"
)

const (
	namespace = files.DefaultNamespace
	replicas  = 2
)

// shares are the nodes' relative capacities.
var shares = []uint64{1, 1, 2, 2, 4}

type demo struct {
	out, messages io.Writer
	writeErr      error

	cluster *local.Cluster
	client  *client.Client
	// unit is the capacity of a share.
	unit uint64
}

// Run runs the demo on the files under path, or on those of defaultPath if it is empty.
func Run(ctx context.Context, path string, out, messages io.Writer) (err error) {
	if path == "" {
		if path, err = defaultPath(ctx); err != nil {
			return err
		}
	}
	input, err := readCorpus(ctx, path)
	if err != nil {
		return err
	}
	d := &demo{out: out, messages: messages}
	d.describe(path, input)

	dir, err := os.MkdirTemp("", "placer-demo-")
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(dir)) }()
	log := slog.New(slog.NewTextHandler(messages, &slog.HandlerOptions{Level: slog.LevelError}))
	if d.cluster, err = local.Start(ctx, dir, local.AnyPort, log); err != nil {
		return err
	}
	defer func() { err = errors.Join(err, d.cluster.Close()) }()
	if err := d.startNodes(ctx, input); err != nil {
		return err
	}
	defer func() { err = errors.Join(err, d.client.Close()) }()
	return errors.Join(d.tell(ctx, input), d.writeErr)
}

func (d *demo) tell(ctx context.Context, input *corpus) error {
	backups, err := input.backups()
	if err != nil {
		return err
	}
	for _, b := range backups {
		if err := d.backUp(ctx, b); err != nil {
			return err
		}
	}
	if err := d.placerctl(ctx, "file", "similar", backups[0].name, backups[1].name); err != nil {
		return err
	}
	stored, err := d.records(ctx)
	if err != nil {
		return err
	}
	if err := d.compareWithPlainHashing(ctx, stored); err != nil {
		return err
	}
	key := stored[len(stored)-1].Key // a chunk: the manifests sort first
	for _, command := range []string{"locate", "explain"} {
		if err := d.placerctl(ctx, "-n", namespace, command, key); err != nil {
			return err
		}
	}
	if err := d.join(ctx); err != nil {
		return err
	}
	return d.readWithoutANode(ctx, backups)
}

func (d *demo) say(format string, args ...any) {
	if d.writeErr == nil {
		_, d.writeErr = fmt.Fprintf(d.out, format+"\n", args...)
	}
}

func (d *demo) describe(path string, input *corpus) {
	d.say("Packed %d files under %s into an archive of %s.", input.files, path, units.FormatSize(uint64(len(input.archive))))
	if input.partial {
		d.say("That is enough for a demo, so the rest was not read.")
	}
	if input.unreadable > 0 {
		d.say("Passed over %d files or folders that could not be read.", input.unreadable)
	}
}

func (d *demo) startNodes(ctx context.Context, input *corpus) (err error) {
	// The files fill about half of the cluster.
	d.unit = max(replicas*uint64(len(input.archive))/5, 4*files.MaxChunk)
	settings := map[string]string{"replicas": strconv.Itoa(replicas), "drop-delay": "0s"}
	for _, share := range shares {
		if _, err := d.cluster.Add(ctx, node.Config{Capacity: share * d.unit, Settings: settings}); err != nil {
			return err
		}
	}
	d.say("Started etcd and %d nodes on loopback, with capacities in the ratio %s. They keep %d copies of each chunk.",
		len(shares), strings.ReplaceAll(strings.Trim(fmt.Sprint(shares), "[]"), " ", ":"), replicas)
	d.client, err = client.New(d.cluster.Addrs())
	return err
}

// placerctl runs the real command against the demo's cluster.
func (d *demo) placerctl(ctx context.Context, args ...string) error {
	d.say("\n$ placerctl %s", strings.Join(args, " "))
	if code := ctl.Main(ctx, append(args, "--addr", d.cluster.Addrs()[0]), strings.NewReader(""), d.out, d.messages); code != 0 {
		return errors.Join(ctx.Err(), fmt.Errorf("placerctl %s exited with %d", strings.Join(args, " "), code))
	}
	return nil
}
