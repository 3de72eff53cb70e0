package ctl

import (
	"context"
	"crypto/rand"
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/placer/placer/internal/cli"
	"github.com/placer/placer/internal/cli/exit"
)

func newFileGetCommand(s *session) *cobra.Command {
	var path string
	cmd := &cobra.Command{
		Use:   "get NAME",
		Short: "Write a file to stdout, or to -O FILE",
		Long: `Write a file to stdout, or to -O FILE. Every chunk is checked before it is written,
and the whole at the end. FILE appears, or is replaced, only after that.

This works without etcd too, and then says that the file is unconfirmed.`,
		Example: `  placerctl file get disk.img -O restored.img
  placerctl file get backups/monday.tar | tar -x`,
		Args: cli.Takes("NAME"),
		RunE: s.withClient(func(cmd *cobra.Command, args []string) error {
			if path == "-" {
				return s.copyFile(cmd.Context(), args[0], s.stdout, !s.stdout.terminal)
			}
			return runFileGet(cmd.Context(), s, args[0], path)
		}),
	}
	cmd.Flags().StringVarP(&path, "output-file", "O", "-", "the `FILE` to write; - is stdout")
	return annotate(cmd, usesNoFormat)
}

func runFileGet(ctx context.Context, s *session, name, path string) error {
	info, err := os.Stat(path)
	switch {
	case err != nil && (path == "" || !errors.Is(err, fs.ErrNotExist)):
		return exit.Usagef("-O: %w", err)
	case err == nil && info.IsDir():
		return exit.Usagef("-O %s is a directory; name a file", excerpt(path))
	case err == nil && !info.Mode().IsRegular():
		// A device or a pipe must be written to, not replaced.
		device, err := os.OpenFile(path, os.O_WRONLY, 0)
		if err != nil {
			return exit.Usagef("-O: %w", err)
		}
		return errors.Join(s.copyFile(ctx, name, device, true), device.Close())
	}
	if target, err := filepath.EvalSymlinks(path); err == nil {
		path = target
	}
	return replaceFile(path, info, func(w io.Writer) error { return s.copyFile(ctx, name, w, true) })
}

// replaceFile makes path what write writes, or leaves it as it was. old is nil for a new file.
func replaceFile(path string, old fs.FileInfo, write func(io.Writer) error) error {
	mode := fs.FileMode(0o666)
	if old != nil {
		mode = old.Mode().Perm()
	}
	draft, err := os.OpenFile(filepath.Join(filepath.Dir(path), ".placer-"+rand.Text()), os.O_WRONLY|os.O_CREATE|os.O_EXCL, mode)
	if err != nil {
		return exit.Usagef("-O %s: %w", excerpt(path), errors.Unwrap(err))
	}
	if err = write(draft); err == nil && old != nil {
		err = draft.Chmod(mode) // the umask may have narrowed it
	}
	if err == nil {
		err = draft.Sync()
	}
	if err = errors.Join(err, draft.Close()); err == nil {
		err = os.Rename(draft.Name(), path)
	}
	if err != nil {
		return errors.Join(err, os.Remove(draft.Name()))
	}
	return nil
}

func (s *session) copyFile(ctx context.Context, name string, to io.Writer, withBar bool) error {
	f, err := s.statFile(ctx, name)
	if err != nil {
		return err
	}
	if bar := s.newProgressBar(int64(f.Size)); bar != nil && withBar {
		defer bar.clear()
		to = &progressWriter{to: to, bar: bar}
	}
	return s.files().Get(ctx, f, to)
}

type progressWriter struct {
	to      io.Writer
	bar     *progressBar
	written uint64
}

func (w *progressWriter) Write(p []byte) (int, error) {
	n, err := w.to.Write(p)
	w.written += uint64(n)
	w.bar.showBytes(w.written)
	return n, err
}
