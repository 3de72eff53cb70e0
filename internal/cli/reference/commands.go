package reference

import (
	"cmp"
	"regexp"
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

// commandsPage describes a program and every command in it.
func commandsPage(root *cobra.Command) string {
	p := NewPage(root.Name(), "the commands' help")
	p.command(root)
	return p.String()
}

func (p *Page) command(cmd *cobra.Command) {
	if cmd.HasParent() {
		p.Heading(strings.Count(cmd.CommandPath(), " ")+1, cmd.CommandPath())
	}
	if cmd.HasParent() && cmd.Use != cmd.Name() {
		p.Code("", cmd.Parent().CommandPath()+" "+cmd.Use)
	}
	p.Prose(cmp.Or(cmd.Long, cmd.Short+"."))
	if !cmd.HasSubCommands() { // a group only repeats the examples of its commands
		p.Code("sh", cmd.Example)
	}
	p.Table([]string{"Flag", "Default", "Meaning"}, flagRows(cmd.LocalFlags()))

	commands := slices.DeleteFunc(slices.Clone(cmd.Commands()), func(sub *cobra.Command) bool { return !sub.IsAvailableCommand() })
	if !cmd.HasParent() {
		var rows [][]string
		for _, sub := range commands {
			rows = append(rows, []string{Link(sub.CommandPath()), Escape(sub.Short)})
		}
		p.Table([]string{"Command", "What it does"}, rows)
	}
	for _, sub := range commands {
		p.command(sub)
	}
}

// describedDefault ends the usage of a flag whose default is not one value.
var describedDefault = regexp.MustCompile(` \(default:? (.*)\)$`)

func flagRows(flags *pflag.FlagSet) (rows [][]string) {
	flags.VisitAll(func(flag *pflag.Flag) {
		if flag.Hidden || flag.Annotations[cobra.FlagSetByCobraAnnotation] != nil {
			return
		}
		value, usage := pflag.UnquoteUsage(flag)
		name := strings.TrimSpace("--" + flag.Name + " " + value)
		if flag.Shorthand != "" {
			name = "-" + flag.Shorthand + ", " + name
		}
		var byDefault string
		if match := describedDefault.FindStringSubmatch(usage); match != nil {
			byDefault, usage = Escape(match[1]), strings.TrimSuffix(usage, match[0])
		} else if text := strings.Trim(flag.DefValue, "[]"); !slices.Contains([]string{"", "0", "false"}, text) {
			byDefault = "`" + text + "`"
		}
		rows = append(rows, []string{"`" + name + "`", byDefault, Escape(usage)})
	})
	return rows
}
