package demo

import (
	"bytes"
	"context"
	"crypto/sha256"
	"fmt"
	"io"
	"slices"
	"time"

	"github.com/placer/placer/internal/files"
	"github.com/placer/placer/internal/units"
)

func (d *demo) backUp(ctx context.Context, b backup) error {
	start := time.Now()
	put, err := files.New(d.client, namespace).Put(ctx, b.name, b.open(), nil)
	if err != nil {
		return err
	}
	d.say("\n%s, stored as %s in %s:\n  new chunks: %d (%s); dedup hits: %d (%s saved)", b.title, b.name, since(start),
		put.NewChunks, units.FormatSize(put.NewBytes), put.Chunks-put.NewChunks, units.FormatSize(put.Size-put.NewBytes))
	return nil
}

// readWithoutANode stops the largest node, and compares what the others return with what was put.
func (d *demo) readWithoutANode(ctx context.Context, backups []backup) error {
	largest := slices.Index(shares, slices.Max(shares))
	if err := d.cluster.Nodes[largest].Close(); err != nil {
		return err
	}
	d.say("\nStopped node%d, the largest.", largest+1)
	files := files.New(d.client, namespace)
	for _, b := range backups {
		start, got, want := time.Now(), sha256.New(), sha256.New()
		f, err := files.Stat(ctx, b.name)
		if err == nil {
			err = files.Get(ctx, f, got)
		}
		if err != nil {
			return err
		}
		took := since(start)
		if _, err := io.Copy(want, b.open()); err != nil {
			return err
		}
		if !bytes.Equal(got.Sum(nil), want.Sum(nil)) {
			return fmt.Errorf("%s came back with other bytes", b.name)
		}
		d.say("  Read %s back from the others in %s: all %s are identical.", b.name, took, units.FormatSize(f.Size))
	}
	return nil
}

func since(start time.Time) time.Duration { return time.Since(start).Round(time.Millisecond) }
