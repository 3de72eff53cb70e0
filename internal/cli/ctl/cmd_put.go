package ctl

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/spf13/cobra"

	"github.com/placer/placer/client"
	"github.com/placer/placer/internal/cli"
)

func newPutCommand(s *session) *cobra.Command {
	return &cobra.Command{
		Use:   "put KEY {FILE | -}",
		Short: "Store a file, or stdin, as one object",
		Long: `Store a file, or stdin, as one object, as a PUT to /objects/ does. A new namespace
becomes a managed one, and an external one needs nodes with a --store. The status is:

  committed  new, and now on all its nodes
  exists     stored already: a dedup hit

Objects are immutable. If the key holds other bytes, nothing changes and the exit
code is 1; delete the key first to use it again. 'placerctl file put' differs: it
cuts a file into chunks that files share, and replaces a file of the same name.

A regular file is hashed first, so that a hit sends almost nothing. It is safe to repeat.`,
		Example: `  placerctl put -n photos 2026/cat.jpg cat.jpg
  pg_dump shop | placerctl put -n dumps shop/monday.sql -`,
		Args: cli.Takes("KEY", "FILE"),
		RunE: s.withClient(func(cmd *cobra.Command, args []string) error { return runPut(cmd.Context(), s, args[0], args[1]) }),
	}
}

func runPut(ctx context.Context, s *session, key, path string) error {
	if err := checkKey(key); err != nil {
		return err
	}
	input, err := s.openSource(path, "tar -c DIR | placerctl put KEY -")
	if err != nil {
		return err
	}
	defer input.close()
	var put client.PutResult
	if input.regular != nil {
		put, err = s.putRegular(ctx, key, input.regular, input.size)
	} else {
		put, err = s.putStream(ctx, key, input.reader)
	}
	if errors.Is(err, client.ErrConflict) {
		return fmt.Errorf("%w\nA put never replaces anything. Choose another key, or delete what is in the way", err)
	}
	if err != nil {
		return err
	}
	return s.printObject(ctx, put.ObjectInfo, string(put.Status))
}

// putRegular reads the file twice: for its checksum, and then for as much as the cluster wants of it.
func (s *session) putRegular(ctx context.Context, key string, file *os.File, size int64) (client.PutResult, error) {
	start, err := file.Seek(0, io.SeekCurrent) // a script may have read a part of stdin
	if err != nil {
		return client.PutResult{}, err
	}
	hash, hashing := sha256.New(), s.newProgressBar(size-start)
	size, err = io.Copy(hash, &progressReader{ctx: ctx, from: file, bar: hashing})
	hashing.clear()
	if err != nil {
		return client.PutResult{}, err
	}
	bar := s.newProgressBar(size)
	defer bar.clear()
	hashed := io.NewSectionReader(file, start, size)
	return s.client.Put(ctx, s.namespace, key, progressSeeker{&progressReader{ctx: ctx, from: hashed, bar: bar}, hashed},
		client.PutOptions{Size: uint64(size), Checksum: client.Checksum(hash.Sum(nil))})
}

// putStream reads through a pipe, so that an interrupt ends the put even while the stream is silent.
func (s *session) putStream(ctx context.Context, key string, stream io.Reader) (client.PutResult, error) {
	r, w := io.Pipe()
	defer func() { _ = r.Close() }() // it cannot fail
	defer context.AfterFunc(ctx, func() { w.CloseWithError(ctx.Err()) })()
	go func() {
		_, err := io.Copy(w, stream)
		w.CloseWithError(err)
	}()
	bar := s.newProgressBar(0)
	defer bar.clear()
	return s.client.Put(ctx, s.namespace, key, &progressReader{ctx: ctx, from: r, bar: bar}, client.PutOptions{})
}

// printObject prints the result of a put or get. That work is done, so a failure to locate the object is only noted.
func (s *session) printObject(ctx context.Context, object client.ObjectInfo, status string) error {
	var nodes []string
	if records, err := s.client.Locate(ctx, s.namespace, []string{object.Key}); err != nil {
		s.notef("%s is stored, but its nodes are not known: %v", excerpt(object.Key), err)
	} else if records[0].State == client.StateStored {
		nodes = records[0].Nodes
	}
	out := s.newRows("key", "size", "nodes", "status")
	out.key(object.Key)
	out.size(object.Size)
	out.names(nodes)
	out.name(status)
	if object.Unconfirmed {
		out.mark("unconfirmed")
	}
	out.end()
	return out.flush()
}
