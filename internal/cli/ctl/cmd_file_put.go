package ctl

import (
	"context"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/placer/placer/internal/cli"
	"github.com/placer/placer/internal/cli/exit"
	"github.com/placer/placer/internal/files"
)

func newFilePutCommand(s *session) *cobra.Command {
	var name string
	cmd := &cobra.Command{
		Use:   "put {FILE | -}",
		Short: "Store a file, sending only its new chunks",
		Long: `Store a file, or stdin, sending only the chunks that the cluster lacks. It appears
whole or not at all, and replaces a file of the same name in one step.`,
		Example: `  placerctl file put disk.img
  tar -c ~/work | placerctl file put - --name backups/monday.tar`,
		Args: cli.Takes("FILE"),
		RunE: s.withClient(func(cmd *cobra.Command, args []string) error {
			if !cmd.Flags().Changed("name") {
				if args[0] == "-" {
					return exit.Usagef("stdin needs a --name")
				}
				name = filepath.Base(args[0])
			}
			return runFilePut(cmd.Context(), s, args[0], name)
		}),
	}
	cmd.Flags().StringVar(&name, "name", "", "the `NAME` to store it under (default: the last part of FILE)")
	return cmd
}

func runFilePut(ctx context.Context, s *session, path, name string) error {
	if err := files.CheckName(name); err != nil {
		return err
	}
	input, err := s.openSource(path, "tar -c DIR | placerctl file put - --name NAME")
	if err != nil {
		return err
	}
	defer input.close()
	bar := s.newProgressBar(input.size)
	put, err := s.files().Put(ctx, name, input.reader, bar.showBytes)
	bar.clear()
	if err != nil {
		return err
	}
	out := s.newRows("name", "size", "chunks", "new_chunks", "new_bytes")
	out.key(name)
	out.size(put.Size)
	out.number(put.Chunks)
	out.number(put.NewChunks)
	out.size(put.NewBytes)
	out.end()
	return out.flush()
}
