package demo

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"io"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"time"

	"github.com/restic/chunker"

	"github.com/placer/placer/client"
	"github.com/placer/placer/internal/exit"
)

const (
	// Chunks average about 8 KiB, so that a source tree gives plenty.
	smallestChunk = 1 << 10
	largestChunk  = 64 << 10
	averageBits   = 13

	// These keep the demo short, whatever it is pointed at.
	readTime   = 6 * time.Second
	mostChunks = 100_000
)

// corpus is the chunks of some files, in order, repeats included.
type corpus struct {
	chunks            []client.Object
	bytes             uint64
	files, unreadable int
	partial           bool
}

func goSourceTree(ctx context.Context) (string, error) {
	root, err := exec.CommandContext(ctx, "go", "env", "GOROOT").Output()
	if err != nil {
		return "", exit.Usagef("there is no Go installation to read (%w); name some files with: placer demo PATH", err)
	}
	return filepath.Join(strings.TrimSpace(string(root)), "src"), nil
}

func readCorpus(ctx context.Context, root string) (*corpus, error) {
	resolved, err := filepath.EvalSymlinks(root)
	if err != nil {
		return nil, exit.Usagef("%w", err)
	}
	polynomial, err := chunker.RandomPolynomial()
	if err != nil {
		return nil, err
	}
	c := new(corpus)
	cutter, buffer := chunker.NewWithBoundaries(nil, polynomial, smallestChunk, largestChunk), make([]byte, largestChunk)
	deadline := time.Now().Add(readTime)
	cut := func(path string) error {
		file, err := os.Open(path)
		if err != nil {
			return err
		}
		defer func() { _ = file.Close() }() // it was only read
		cutter.ResetWithBoundaries(file, polynomial, smallestChunk, largestChunk)
		cutter.SetAverageBits(averageBits)
		for !c.partial {
			chunk, err := cutter.Next(buffer)
			if err != nil {
				return err
			}
			digest := sha256.Sum256(chunk.Data)
			c.chunks = append(c.chunks, client.Object{Key: hex.EncodeToString(digest[:]), Size: uint64(chunk.Length)})
			c.bytes += uint64(chunk.Length)
			c.partial = len(c.chunks) >= mostChunks || time.Now().After(deadline)
		}
		return io.EOF
	}
	err = filepath.WalkDir(resolved, func(path string, entry fs.DirEntry, err error) error {
		switch {
		case c.partial || time.Now().After(deadline):
			c.partial = true
			return fs.SkipAll
		case err == nil && !entry.Type().IsRegular():
		case err == nil && errors.Is(cut(path), io.EOF):
			c.files++
		default:
			c.unreadable++
		}
		return ctx.Err()
	})
	if err == nil && len(c.chunks) == 0 {
		err = exit.Usagef("%s has no readable file with anything in it", root)
	}
	return c, err
}
