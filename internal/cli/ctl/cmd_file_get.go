package ctl

import (
	"context"
	"io"

	"github.com/spf13/cobra"

	"github.com/placer/placer/internal/cli"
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
			return s.writeOutput(path, func(to io.Writer, withBar bool) error { return s.copyFile(cmd.Context(), args[0], to, withBar) })
		}),
	}
	addOutputFileFlag(cmd, &path)
	return annotate(cmd, usesNoFormat)
}

func (s *session) copyFile(ctx context.Context, name string, to io.Writer, withBar bool) error {
	f, err := s.statFile(ctx, name)
	if err != nil {
		return err
	}
	to, clearBar := s.showWrites(to, f.Size, withBar)
	defer clearBar()
	return s.files().Get(ctx, f, to)
}
