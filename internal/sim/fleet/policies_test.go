package fleet

import (
	"math"
	"strings"
	"testing"

	"github.com/placer/placer/placement"
)

func twoClasses() Config {
	c := mixedDisks()
	for i := range c.Nodes {
		c.Nodes[i].Class = []string{"hdd", "ssd"}[i%2]
	}
	c.Join.Class, c.Schemes = "ssd", PolicySchemes
	c.Namespaces = []Namespace{
		{"backups", placement.Policy{Copies: 3, Class: "hdd"}, 2},
		{"scratch", placement.Policy{Copies: 1, Class: "ssd"}, 1},
	}
	return c
}

func TestEachClassIsMeasuredByItself(t *testing.T) {
	r := simulate(t, twoClasses(), 100_000)[Placer]
	if r.Imbalance > 1.01 || r.Join.Imbalance > 1.005 || math.Abs(r.Join.Cost()-1) > 0.03 || math.Abs(r.Loss.Cost()-1) > 0.01 {
		t.Errorf("got %+v, with the join %+v and the loss %+v", r, r.Join, r.Loss)
	}
	// The hard disks have 16 of the 31 TB, and six of every seven copies.
	if want := 16.0 / 31 * 7 / 6; math.Abs(r.Usable-want) > 0.01 {
		t.Errorf("%.4f is usable, want %.4f", r.Usable, want)
	}
}

func TestPoliciesThatCannotBeSimulatedAreRefused(t *testing.T) {
	for want, spoil := range map[string]func(*Config){
		`no node has class "tape"`: func(c *Config) { c.Namespaces[0].Class = "tape" },
		"it may use 2":             func(c *Config) { c.Nodes = c.Nodes[:4]; c.Homes = 1 },
		"two policies":             func(c *Config) { c.Namespaces[1].Name = "backups" },
		"the weight":               func(c *Config) { c.Namespaces[1].Weight = 0 },
		"only the schemes":         func(c *Config) { c.Schemes = Schemes },
	} {
		c := twoClasses()
		spoil(&c)
		if err := c.Check(); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}
