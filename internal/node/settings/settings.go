// Package settings gives a cluster's settings their names, defaults and text forms.
package settings

import (
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/placer/placer/cluster"
	"github.com/placer/placer/internal/units"
	"github.com/placer/placer/placement"
)

// Defaults returns the map of a new cluster, without a seed.
func Defaults() cluster.Map {
	return cluster.Map{
		Choices: 2, Layout: placement.Shared, Partitions: 32,
		Settings: cluster.Settings{
			Replicas: cluster.AutoReplicas, DownAfter: 10 * time.Minute, MaxDown: 0.3, PendingTTL: time.Hour, Tolerance: 0.005, DropDelay: 2 * time.Second,
		},
	}
}

// Setting is one named value in the map.
type Setting struct {
	Name, Description string
	Get               func(*cluster.Map) string
	// Set is nil if the setting is fixed when the cluster is created.
	Set func(m *cluster.Map, text string) error
}

const auto = "auto"

// AsSet is Get, but gives "auto" for a number that is left to placer. Get always
// gives the number, since scripts read it.
func (s Setting) AsSet(m *cluster.Map) string {
	if s.Name == "replicas" && m.Settings.Replicas == cluster.AutoReplicas || s.Name == "min-replicas" && m.Settings.MinReplicas == 0 {
		return auto
	}
	return s.Get(m)
}

// Automatic reports whether the value is left to placer.
func (s Setting) Automatic(m *cluster.Map) bool { return s.AsSet(m) == auto }

// All lists the settings. The seed is a secret, and not among them.
var All = []Setting{
	{
		"replicas", `copies of each object; "auto" is 1, but 2 for managed objects once there are two nodes`,
		func(m *cluster.Map) string { return strconv.Itoa(m.Replicas(false)) },
		func(m *cluster.Map, text string) error {
			replicas := cluster.AutoReplicas
			if text != auto {
				if err := parseCount(text, &replicas); err != nil {
					return err
				}
			}
			m.SetReplicas(replicas)
			return nil
		},
	},
	{
		"min-replicas", `the fewest copies with which a write may succeed; "auto" is replicas - replicas/2`,
		func(m *cluster.Map) string { return strconv.Itoa(m.Placement().FewestCopies()) },
		func(m *cluster.Map, text string) error {
			if text == auto {
				m.Settings.MinReplicas = 0
				return nil
			}
			return parseCount(text, &m.Settings.MinReplicas)
		},
	},
	duration("pending-ttl", "how long a reservation waits for its commit", time.Second,
		func(s *cluster.Settings) *time.Duration { return &s.PendingTTL }),
	duration("down-after", "how long a node may be away before its copies are repaired", time.Second,
		func(s *cluster.Settings) *time.Duration { return &s.DownAfter }),
	fraction("max-down", "share of the nodes that may be away before repair waits for an operator; one node always may",
		func(s *cluster.Settings) *float64 { return &s.MaxDown }),
	fraction("tolerance", "how far a node may be from its fair share before copies move",
		func(s *cluster.Settings) *float64 { return &s.Tolerance }),
	{
		"move-rate", `bytes copied each second, in the whole cluster; 0 is "unlimited"`,
		func(m *cluster.Map) string {
			if m.Settings.MoveRate == 0 {
				return "unlimited"
			}
			return strconv.FormatUint(m.Settings.MoveRate, 10)
		},
		func(m *cluster.Map, text string) (err error) {
			m.Settings.MoveRate = 0
			if text != "unlimited" {
				m.Settings.MoveRate, err = units.ParseSize(strings.TrimSuffix(text, "/s"))
			}
			return err
		},
	},
	duration("drop-delay", "how long a moved copy stays for readers that have just located it", 0,
		func(s *cluster.Settings) *time.Duration { return &s.DropDelay }),
	toggle("paused", "hand out no copies or drops", func(s *cluster.Settings) *bool { return &s.Paused }),
	{
		"keep-drops", "remember each deleted copy until a mover has dropped it; a mover for all namespaces turns it on",
		func(m *cluster.Map) string { return strconv.FormatBool(!m.Settings.ForgetDrops) },
		func(m *cluster.Map, text string) error {
			keep, err := parseBool(text)
			m.Settings.ForgetDrops = !keep
			for i := range m.Members { // the user removes the bytes from now on
				m.Members[i].HasDropped = m.Members[i].HasDropped || !keep
			}
			return err
		},
	},
	{"choices", "candidates for each replica", func(m *cluster.Map) string { return strconv.Itoa(m.Choices) }, nil},
	{"layout", "whether all choices draw on the same nodes (shared) or each on its own group (grouped)", func(m *cluster.Map) string { return string(m.Layout) }, nil},
	{"partitions", "parts of the directory", func(m *cluster.Map) string { return strconv.Itoa(m.Partitions) }, nil},
}

// Find returns the setting with a name.
func Find(name string) (Setting, error) {
	var names []string
	for _, s := range All {
		if s.Name == name {
			return s, nil
		}
		names = append(names, s.Name)
	}
	return Setting{}, fmt.Errorf("there is no setting %q; the settings are %s", name, strings.Join(names, ", "))
}

func parseCount(text string, into *int) (err error) {
	if *into, err = strconv.Atoi(text); err != nil || *into < 1 || *into > placement.MaxReplicas {
		return fmt.Errorf("%q is not a whole number from 1 to %d, or auto", text, placement.MaxReplicas)
	}
	return nil
}

func duration(name, description string, least time.Duration, field func(*cluster.Settings) *time.Duration) Setting {
	const longest = 10 * 365 * 24 * time.Hour
	return Setting{
		name, description,
		func(m *cluster.Map) string { return field(&m.Settings).String() },
		func(m *cluster.Map, text string) error {
			d, err := time.ParseDuration(text)
			if err != nil || d < least || d > longest {
				return fmt.Errorf("%q is not a duration from %s to 10 years, such as 90s, 10m or 2h", text, least)
			}
			*field(&m.Settings) = d
			return nil
		},
	}
}

func fraction(name, description string, field func(*cluster.Settings) *float64) Setting {
	return Setting{
		name, description,
		func(m *cluster.Map) string { return strconv.FormatFloat(*field(&m.Settings), 'f', -1, 64) },
		func(m *cluster.Map, text string) error {
			number := text
			if digits, percent := strings.CutSuffix(text, "%"); percent {
				number = strings.TrimSpace(digits) + "e-2"
			}
			f, err := strconv.ParseFloat(number, 64)
			if inRange := f > 0 && f <= 1; err != nil || !inRange {
				return fmt.Errorf("%q is not a fraction above 0 and up to 1, such as 0.02 or 2%%", text)
			}
			*field(&m.Settings) = f
			return nil
		},
	}
}

func toggle(name, description string, field func(*cluster.Settings) *bool) Setting {
	return Setting{
		name, description,
		func(m *cluster.Map) string { return strconv.FormatBool(*field(&m.Settings)) },
		func(m *cluster.Map, text string) (err error) {
			*field(&m.Settings), err = parseBool(text)
			return err
		},
	}
}

func parseBool(text string) (bool, error) {
	value, err := strconv.ParseBool(text)
	if err != nil {
		return false, fmt.Errorf("%q is neither true nor false", text)
	}
	return value, nil
}
