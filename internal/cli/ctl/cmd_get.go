package ctl

import (
	"context"
	"errors"
	"io"

	"github.com/spf13/cobra"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/placer/placer/client"
	"github.com/placer/placer/internal/cli"
)

func newGetCommand(s *session) *cobra.Command {
	var path string
	cmd := &cobra.Command{
		Use:   "get KEY",
		Short: "Write one object to stdout, or to -O FILE",
		Long: `Write one object to stdout, or to -O FILE, as a GET from /objects/ does. An
external namespace needs nodes with a --store. FILE appears, or is replaced, only
once the whole object has arrived. With -O, -o prints a result as put does.

A missing or lost key is exit code 1. For a file from 'file put', use 'file get'.`,
		Example: `  placerctl get -n photos 2026/cat.jpg -O cat.jpg
  placerctl get -n dumps shop/monday.sql | psql shop`,
		Args: cli.Takes("KEY"),
		RunE: s.withClient(func(cmd *cobra.Command, args []string) error {
			if path == "-" {
				if err := refuseFlags(cmd, "without -O FILE, since the object goes to stdout", "output"); err != nil {
					return err
				}
			}
			return runGet(cmd.Context(), s, args[0], path, cmd.Flags().Changed("output"))
		}),
	}
	addOutputFileFlag(cmd, &path)
	return cmd
}

func runGet(ctx context.Context, s *session, key, path string, withResult bool) error {
	if err := checkKey(key); err != nil {
		return err
	}
	var object client.ObjectInfo
	err := s.writeOutput(path, func(to io.Writer, withBar bool) (err error) {
		object, err = s.copyObject(ctx, key, to, withBar)
		return err
	})
	if status.Code(err) == codes.DataLoss && s.isLost(ctx, key) {
		return errors.New(err.Error()) // the exit code for an outage would have a script try again
	}
	if err != nil || !withResult {
		return err
	}
	return s.printObject(ctx, object, string(client.StateStored))
}

func (s *session) copyObject(ctx context.Context, key string, to io.Writer, withBar bool) (client.ObjectInfo, error) {
	r, err := s.client.Get(ctx, s.namespace, key, client.GetOptions{})
	if err != nil {
		return client.ObjectInfo{}, err
	}
	if r.Info.Unconfirmed {
		s.notef("the directory could not be asked or is incomplete, so %s is unconfirmed: it may have been deleted or replaced", excerpt(key))
	}
	to, clearBar := s.showWrites(to, r.Info.Size, withBar)
	defer clearBar()
	_, err = r.WriteTo(to)
	return r.Info, errors.Join(err, r.Close())
}

func (s *session) isLost(ctx context.Context, key string) bool {
	records, err := s.client.Locate(ctx, s.namespace, []string{key})
	return err == nil && records[0].State == client.StateLost
}
