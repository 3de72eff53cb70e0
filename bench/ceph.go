package main

import (
	"context"
	"errors"
	"fmt"
	"math/bits"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"

	"github.com/cespare/xxhash/v2"
)

// advisedGroups is Ceph's rule of 100 placement groups a disk, divided by the
// replicas and rounded up to a power of two.
const advisedGroups = 4096

// cephDir is a scratch directory with the compiled CRUSH map in "crush".
type cephDir string

// groupMapper has Ceph list the disks of each placement group.
type groupMapper func(ctx context.Context, dir cephDir, groups int) (listing string, err error)

// cephImbalance hashes the chunks into placement groups, as a pool does.
func cephImbalance(mapper groupMapper, groups int) func(context.Context, filling) (float64, error) {
	var holders [][replicas]int
	return func(ctx context.Context, f filling) (_ float64, err error) {
		if holders == nil { // the same in every round
			if holders, err = mapGroups(ctx, mapper, groups); err != nil {
				return 0, err
			}
		}
		var loads [disks]uint64
		for key, size := range f.chunks() {
			for _, disk := range holders[xxhash.Sum64String(key)%uint64(groups)] {
				loads[disk] += size
			}
		}
		return imbalance(&loads), nil
	}
}

var threeDisks = regexp.MustCompile(`\[(\d\d?),(\d\d?),(\d\d?)\]`)

func mapGroups(ctx context.Context, mapper groupMapper, groups int) (holders [][replicas]int, err error) {
	path, err := os.MkdirTemp("", "placer-bench-")
	if err != nil {
		return nil, err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(path)) }()
	if err := os.WriteFile(filepath.Join(path, "crush.txt"), []byte(crushMap()), 0o600); err != nil {
		return nil, err
	}
	if _, err := cephDir(path).run(ctx, "crushtool -c crush.txt -o crush"); err != nil {
		return nil, err
	}
	listing, err := mapper(ctx, cephDir(path), groups)
	if err != nil {
		return nil, err
	}
	for _, match := range threeDisks.FindAllStringSubmatch(listing, -1) {
		var group [replicas]int
		for i := range group {
			group[i], _ = strconv.Atoi(match[1+i]) // the pattern admits only digits
		}
		holders = append(holders, group)
	}
	if len(holders) != groups {
		return nil, fmt.Errorf("%d groups are listed with %d disks, not %d", len(holders), replicas, groups)
	}
	return holders, nil
}

// crushMap has today's default tunables, and one straw2 bucket of all disks.
func crushMap() string {
	var devices, items string
	for disk := range disks {
		devices += fmt.Sprintf("device %d osd.%[1]d\n", disk)
		items += fmt.Sprintf("item osd.%d weight %d\n", disk, 4*diskWeight(disk))
	}
	return `tunable choose_local_tries 0
tunable choose_local_fallback_tries 0
tunable choose_total_tries 50
tunable chooseleaf_descend_once 1
tunable chooseleaf_vary_r 1
tunable chooseleaf_stable 1
tunable straw_calc_version 1
tunable allowed_bucket_algs 54
` + devices + `type 0 osd
type 1 root
root default {
id -1
alg straw2
hash 0
` + items + `}
rule replicated {
id 0
type replicated
min_size 1
max_size 10
step take default
step choose firstn 0 type osd
step emit
}
`
}

func crushGroups(ctx context.Context, dir cephDir, groups int) (string, error) {
	return dir.run(ctx, fmt.Sprintf("crushtool -i crush --test --show-mappings --pool-id 1 --num-rep %d --min-x 0 --max-x %d", replicas, groups-1))
}

// upmapGroups runs the balancer until it has no more to do, at its tightest setting.
func upmapGroups(ctx context.Context, dir cephDir, groups int) (string, error) {
	// The pool gets a power of two of groups only from as many disks. The spare
	// ones are not in the CRUSH map.
	const slots = 128
	return dir.run(ctx,
		fmt.Sprintf("osdmaptool map --createsimple %d --with-default-pool --pg-bits %d --pgp-bits %[2]d", slots, bits.Len(uint(groups/slots))-1),
		"osdmaptool map --import-crush crush",
		"osdmaptool map --mark-up-in --upmap upmaps --upmap-deviation 1 --upmap-max 100 --upmap-active --save",
		"osdmaptool map --mark-up-in --test-map-pgs-dump")
}

// run returns what the last command printed.
func (d cephDir) run(ctx context.Context, commands ...string) (string, error) {
	var out []byte
	for _, command := range commands {
		words := strings.Fields(command)
		cmd := exec.CommandContext(ctx, words[0], words[1:]...)
		cmd.Dir = string(d)
		var err error
		if out, err = cmd.CombinedOutput(); errors.Is(err, exec.ErrNotFound) {
			return "", fmt.Errorf("%w; Debian has it in ceph-base", err)
		} else if err != nil {
			return "", fmt.Errorf("%s: %w: %.500s", command, err, out)
		}
	}
	return string(out), nil
}
