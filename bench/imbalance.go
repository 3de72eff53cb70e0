package main

import (
	"context"
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"iter"
	"math"
	"math/rand/v2"
	"slices"

	"github.com/placer/placer/hashing"
	"github.com/placer/placer/internal/sim"
	"github.com/placer/placer/internal/sim/fleet"
	"github.com/placer/placer/placement"
)

const (
	disks    = 100
	replicas = 3
)

// diskWeight is in units of 4 TB: the disks have 4, 8 and 16 TB in turn.
func diskWeight(disk int) int { return 1 << (disk % 3) }

// filling is the chunks of one round.
type filling struct{ round, count int }

// chunks yields random digests, with sizes from 16 to 256 KiB.
func (f filling) chunks() iter.Seq2[string, uint64] {
	return func(yield func(string, uint64) bool) {
		random := rand.New(rand.NewPCG(uint64(f.round), 0))
		var digest [32]byte
		for range f.count {
			for word := range slices.Chunk(digest[:], 8) {
				binary.BigEndian.PutUint64(word, random.Uint64())
			}
			if !yield(hex.EncodeToString(digest[:]), uint64(math.Exp2(14+4*random.Float64()))) {
				return
			}
		}
	}
}

func imbalanceSuite(ctx context.Context, b *bench) error {
	count := b.amount(10_000_000, 20_000)
	c := comparison{
		title: fmt.Sprintf("Imbalance of %d mixed disks with %d copies of %d chunks: 0.1%% is 1.001", disks, replicas, count),
		unit:  "% excess", rounds: 3,
	}
	add := func(name string, imbalance func(context.Context, filling) (float64, error)) {
		c.contenders = append(c.contenders, contender{name, func(ctx context.Context, round int) (float64, error) {
			ratio, err := imbalance(ctx, filling{round, count})
			return 100 * (ratio - 1), err
		}})
	}
	add("placer", placerImbalance)
	add("Ceph, crushtool", cephImbalance(crushGroups, advisedGroups))
	add("Ceph, upmap", cephImbalance(upmapGroups, advisedGroups))
	if !b.quick {
		add("Ceph, upmap, 8x the groups", cephImbalance(upmapGroups, 8*advisedGroups))
	}
	for _, l := range libraries {
		if l.name == "buraksezer/consistent" { // or this would take minutes
			l.open = func(members []string) locator { return openConsistent(members).remembering() }
		}
		add(l.name, l.imbalance)
	}
	return b.compare(ctx, c)
}

// placerImbalance runs the chooser alone, with no rebalancing, in as many homes
// as a new cluster can have, which hear of each other late.
func placerImbalance(ctx context.Context, f filling) (float64, error) {
	config := fleet.Config{
		Replicas: replicas, Choices: 2, Layout: placement.Shared, Schemes: []fleet.Scheme{fleet.Placer},
		Homes: fleet.Partitions, Rate: 100_000, GossipDelay: fleet.AssumedDelay, Seed: sim.Derive(hashing.Seed{}, "bench", f.round),
	}
	for disk := range disks {
		config.Nodes = append(config.Nodes, fleet.Node{Capacity: uint64(diskWeight(disk)) * 4e12})
	}
	m, _ := equalNodes(0, replicas, config.Choices)
	m.Seed = config.Seed
	topology, err := placement.NewTopology(m)
	if err != nil {
		return 0, err
	}
	objects := make([]fleet.Object, 0, f.count)
	for key, size := range f.chunks() {
		fingerprint, err := topology.In(placement.DefaultNamespace).FingerprintText(key)
		if err != nil {
			return 0, err
		}
		objects = append(objects, fleet.Object{Fingerprint: fingerprint, Size: size})
	}
	results, err := fleet.Run(ctx, config, objects, new(sim.Progress))
	if err != nil {
		return 0, err
	}
	return results[0].Imbalance, nil
}

func (l library) imbalance(_ context.Context, f filling) (float64, error) {
	var members []string
	index := map[string]int{}
	for disk := range disks {
		name := fmt.Sprintf("round-%d-disk-%02d", f.round, disk)
		index[name] = disk
		for part := range diskWeight(disk) {
			members = append(members, name+string(rune('a'+part)))
		}
	}
	var loads [disks]uint64
	locate, buffer := l.open(members), make([]string, 0, replicas)
	for key, size := range f.chunks() {
		for _, name := range locate(buffer, key, replicas) {
			loads[index[name]] += size
		}
	}
	return imbalance(&loads), nil
}

// imbalance is the fullest disk's fill over that of all.
func imbalance(loads *[disks]uint64) float64 {
	var fullest, bytes, weight float64
	for disk, load := range loads {
		fullest = max(fullest, float64(load)/float64(diskWeight(disk)))
		bytes, weight = bytes+float64(load), weight+float64(diskWeight(disk))
	}
	return fullest / (bytes / weight)
}
