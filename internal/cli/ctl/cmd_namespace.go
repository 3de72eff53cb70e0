package ctl

import (
	"context"
	"fmt"
	"strconv"

	"github.com/spf13/cobra"

	"github.com/placer/placer/client"
	"github.com/placer/placer/internal/cli"
	"github.com/placer/placer/internal/cli/exit"
	"github.com/placer/placer/internal/units"
	"github.com/placer/placer/placement"
)

func newNamespaceCommand(s *session) *cobra.Command {
	return cli.Group("namespace", "Give namespaces their own copies, disks and quotas, and see what they use",
		newNamespaceCreateCommand(s), newNamespaceSetCommand(s), newNamespaceLsCommand(s), newNamespaceRmCommand(s))
}

// namespaceFlags are the flags that create and set share.
type namespaceFlags struct {
	external                             bool
	replicas, class, quota, quotaObjects string
}

func (f *namespaceFlags) add(cmd *cobra.Command) {
	flags := cmd.Flags()
	flags.BoolVar(&f.external, "external", false, "your own store keeps the bytes, and not placer")
	flags.StringVar(&f.replicas, "replicas", "", "keep `N` copies of each object; \"default\" follows the cluster's setting")
	flags.StringVar(&f.class, "class", "", "keep the copies on nodes of this `CLASS`; empty means any node")
	flags.StringVar(&f.quota, "quota", "", "refuse new objects past this `SIZE`, with each counted once; \"none\" or 0 lifts it")
	flags.StringVar(&f.quotaObjects, "quota-objects", "", "refuse more than `N` objects; \"none\" or 0 lifts it")
}

func (f *namespaceFlags) kind() client.Kind {
	if f.external {
		return client.External
	}
	return client.Managed
}

// settings returns those that the command line gives.
func (f *namespaceFlags) settings(cmd *cobra.Command) (settings client.NamespaceSettings, err error) {
	given := cmd.Flags().Changed
	if given("replicas") {
		replicas, err := strconv.Atoi(f.replicas)
		if f.replicas != "default" && (err != nil || replicas < 1 || replicas > placement.MaxReplicas) {
			return settings, exit.Usagef(`--replicas must be from 1 to %d, or "default", not %s`, placement.MaxReplicas, excerpt(f.replicas))
		}
		settings.Replicas = &replicas
	}
	if given("class") {
		settings.Class = &f.class
	}
	if given("quota") {
		if settings.Quota, err = parseQuota(f.quota, units.ParseSize); err != nil {
			return settings, exit.Usagef("--quota: %w", err)
		}
	}
	if given("quota-objects") {
		settings.QuotaObjects, err = parseQuota(f.quotaObjects, func(text string) (uint64, error) {
			n, err := strconv.ParseUint(text, 10, 64)
			if err != nil {
				return 0, fmt.Errorf("%s is not a whole number", excerpt(text))
			}
			return n, nil
		})
		if err != nil {
			return settings, exit.Usagef("--quota-objects: %w", err)
		}
	}
	return settings, nil
}

// parseQuota takes 0 for none too, since that is how "namespace ls -o json" shows it.
func parseQuota(text string, parse func(string) (uint64, error)) (*uint64, error) {
	if text == "none" {
		return new(uint64), nil
	}
	quota, err := parse(text)
	return &quota, err
}

func newNamespaceCreateCommand(s *session) *cobra.Command {
	var flags namespaceFlags
	cmd := &cobra.Command{
		Use:   "create NAME",
		Short: "Make a namespace",
		Long: `Make a namespace. placer keeps its bytes, unless you give --external. A namespace
also comes to be with its first write, and then has the cluster's settings.

This is safe to repeat. It is refused (exit code 1) if the namespace exists with
another kind or other settings.`,
		Example: `  placerctl namespace create backups --replicas 3 --class hdd --quota 20TB
  placerctl namespace create chunks --external`,
		Args: cli.Takes("NAME"),
		RunE: s.withClient(func(cmd *cobra.Command, args []string) error {
			settings, err := flags.settings(cmd)
			if err != nil {
				return err
			}
			created, err := s.client.CreateNamespace(cmd.Context(), args[0], flags.kind(), settings)
			if err != nil {
				return err
			}
			return printNamespaces(s, created)
		}),
	}
	flags.add(cmd)
	return cmd
}

func newNamespaceSetCommand(s *session) *cobra.Command {
	var flags namespaceFlags
	var agreed consent
	cmd := &cobra.Command{
		Use:   "set NAME",
		Short: "Change a namespace's copies, class or quota",
		Long: `Change a namespace's copies, class or quota. Existing objects are moved, copied
or dropped to match. See that first with 'placerctl -n NAME rebalance plan' and
the same --replicas or --class, and follow it with 'rebalance wait'.

Lowering the replicas states the cost and asks on a terminal, and elsewhere needs
--yes. So does a class that has too few hosts or zones to keep the copies apart.
Setting the replicas to their present number, or a lower one, also drops the copies
that were imported beyond them. A quota below what is in use deletes nothing.`,
		Example: `  placerctl namespace set backups --quota 30TB
  placerctl namespace set scratch --replicas 1 --class ssd --yes`,
		Args: cli.Takes("NAME"),
		RunE: s.withClient(func(cmd *cobra.Command, args []string) error {
			return runNamespaceSet(cmd, s, args[0], flags, agreed)
		}),
	}
	flags.add(cmd)
	agreed.addFlag(cmd)
	return cmd
}

func runNamespaceSet(cmd *cobra.Command, s *session, name string, flags namespaceFlags, agreed consent) error {
	ctx := cmd.Context()
	settings, err := flags.settings(cmd)
	if err != nil {
		return err
	}
	if settings == (client.NamespaceSettings{}) {
		return exit.Usagef("give --replicas, --class, --quota or --quota-objects")
	}
	now, err := findNamespace(ctx, s, name)
	if err != nil {
		return err
	}
	if cmd.Flags().Changed("external") && flags.kind() != now.Kind {
		return exit.Usagef("namespace %q is %s, and its kind cannot change; remove it, and create it again", name, now.Kind)
	}
	if err := agreed.obtainFor(ctx, s, func() (string, error) { return namespaceCost(ctx, s, now, &settings) }); err != nil {
		return err
	}
	changed, err := s.client.SetNamespace(ctx, name, settings)
	if err != nil {
		return err
	}
	if now.Quota > 0 && changed.Quota == 0 || now.QuotaObjects > 0 && changed.QuotaObjects == 0 {
		s.notef("lifted a quota of namespace %q", name)
	}
	if isAtQuota(changed) {
		s.notef("namespace %q is at its quota, and takes no new objects", name)
	}
	return printNamespaces(s, changed)
}

func findNamespace(ctx context.Context, s *session, name string) (client.Namespace, error) {
	found, err := s.client.Namespaces(ctx, name)
	if err != nil {
		return client.Namespace{}, err
	}
	if len(found) == 0 {
		return client.Namespace{}, exit.Usagef("there is no namespace %q; 'placerctl namespace ls' lists them", name)
	}
	return found[0], nil
}
