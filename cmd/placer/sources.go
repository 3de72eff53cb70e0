package main

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"

	"github.com/spf13/pflag"
	"go.yaml.in/yaml/v3"
)

// setFromEnvironment gives flags that were not passed their PLACER_ variables.
func setFromEnvironment(flags *pflag.FlagSet) (err error) {
	flags.VisitAll(func(flag *pflag.Flag) {
		variable := "PLACER_" + strings.ToUpper(strings.ReplaceAll(flag.Name, "-", "_"))
		if value := os.Getenv(variable); value != "" && !flag.Changed && flag.Name != "help" {
			if setErr := flags.Set(flag.Name, value); setErr != nil {
				err = errors.Join(err, fmt.Errorf("%s: %w", variable, setErr))
			}
		}
	})
	return err
}

// setFromFile gives flags that are still unset their values from a YAML file.
// Values are taken as written, so a seed of digits or a zone named "no" stays text.
func setFromFile(flags *pflag.FlagSet, path string) error {
	pairs, err := readPairs(path)
	if err != nil {
		return fmt.Errorf("--config %s: %w", path, err)
	}
	lines := map[string]int{}
	for i := 0; i < len(pairs); i += 2 {
		key := pairs[i]
		name := strings.ToLower(strings.ReplaceAll(key.Value, "_", "-"))
		if first, repeated := lines[name]; repeated {
			err = fmt.Errorf("%s is set on line %d already", name, first)
		} else {
			err = setFromNode(flags, name, pairs[i+1])
		}
		lines[name] = key.Line
		if err != nil {
			return fmt.Errorf("--config %s, line %d: %w", path, key.Line, err)
		}
	}
	return nil
}

// readPairs returns a file's keys and values, alternating.
func readPairs(path string) ([]*yaml.Node, error) {
	data, err := os.ReadFile(path)
	if err != nil {
		return nil, err
	}
	var pairs []*yaml.Node
	for decoder := yaml.NewDecoder(bytes.NewReader(data)); ; {
		var document yaml.Node
		if err := decoder.Decode(&document); errors.Is(err, io.EOF) {
			return pairs, nil
		} else if err != nil {
			return nil, cmp.Or(pastedText(data), err)
		}
		switch root := document.Content[0]; {
		case root.Kind == yaml.MappingNode:
			pairs = append(pairs, root.Content...)
		case root.Tag != "!!null":
			return nil, fmt.Errorf(`line %d: expected lines such as "zone: rack1"`, root.Line)
		}
	}
}

// pastedText names what a copy from a web page or a chat brings along, for
// which the YAML parser blames something else.
func pastedText(data []byte) error {
	for i, line := range strings.Split(string(data), "\n") {
		line, _, _ = strings.Cut(line, "#")
		switch {
		case strings.HasPrefix(line, "```"):
			return fmt.Errorf("line %d: remove the Markdown fence ```", i+1)
		case strings.Contains(line, ":\u00a0"), strings.HasPrefix(line, "\u00a0"):
			return fmt.Errorf("line %d: YAML needs a plain space where this has a no-break space (U+00A0)", i+1)
		}
	}
	return nil
}

func setFromNode(flags *pflag.FlagSet, name string, value *yaml.Node) error {
	flag := flags.Lookup(name)
	if flag == nil || name == "config" || name == "help" {
		return fmt.Errorf("there is no setting %q; the keys are the flags that --help lists", name)
	}
	if value.Kind == yaml.AliasNode {
		value = value.Alias
	}
	if flag.Changed || value.Tag == "!!null" {
		return nil
	}
	_, takesList := flag.Value.(pflag.SliceValue)
	var items []string
	var on bool
	switch {
	case takesList && value.Kind == yaml.SequenceNode && value.Decode(&items) == nil:
		return flags.Set(name, strings.Join(items, ","))
	case value.Kind != yaml.ScalarNode:
		return fmt.Errorf("%s takes a single value", name)
	case flag.Value.Type() == "bool" && value.Decode(&on) == nil: // yes and on, too
		return flags.Set(name, fmt.Sprint(on))
	default:
		return flags.Set(name, value.Value)
	}
}
