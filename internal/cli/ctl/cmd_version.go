package ctl

import (
	"runtime"

	"github.com/spf13/cobra"

	"github.com/placer/placer/internal/cli"
	"github.com/placer/placer/internal/host"
)

type versionJSON struct {
	Version string `json:"version"`
	Go      string `json:"go"`
}

func newVersionCommand(s *session) *cobra.Command {
	return &cobra.Command{
		Use:     "version",
		Short:   "Print placerctl's version",
		Example: `  placerctl version`,
		Args:    cli.Takes(),
		RunE: func(*cobra.Command, []string) error {
			if s.json() {
				return writeJSON(s.stdout, versionJSON{host.Version(), runtime.Version()})
			}
			s.printf("placerctl %s", host.Version())
			return nil
		},
	}
}
