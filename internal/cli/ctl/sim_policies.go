package ctl

import (
	"errors"
	"strconv"
	"strings"

	"github.com/placer/placer/internal/sim/fleet"
	"github.com/placer/placer/placement"
)

// parseSimPolicy reads a --policy of "sim cluster". The simulation checks the numbers' ranges.
func parseSimPolicy(text string) (n fleet.Namespace, err error) {
	name, rest, _ := strings.Cut(text, ":")
	rest, weight, weighted := strings.Cut(rest, ":")
	if !weighted {
		weight = "1"
	}
	replicas, class, err := cutClass(rest)
	if err != nil {
		return n, err
	}
	var badReplicas, badWeight error
	n.Copies, badReplicas = strconv.Atoi(replicas)
	n.Weight, badWeight = strconv.Atoi(weight)
	if badReplicas != nil || badWeight != nil {
		return n, errors.New("it must be NAME:REPLICAS[/CLASS][:WEIGHT], such as backups:3/hdd")
	}
	n.Class = class
	n.Name, err = placement.ParseNamespace(name)
	return n, err
}
