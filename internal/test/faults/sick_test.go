//go:build linux

package faults

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/placer/placer/internal/test/testproc"
	placerv1 "github.com/placer/placer/proto/placer/v1"
)

// The faults that leave a node running, but sick. A disk is the node's data
// dir, with its managed objects. A store is the node's part of the user's store.
const (
	hungDisk    = "a disk hangs"
	slowDisk    = "a disk is slow"
	fullDisk    = "a disk gives ENOSPC"
	crawl       = "a node crawls"
	hungStore   = "a store hangs"
	hungWatched = "a store hangs, and so does its watched disk"
	slowStore   = "a store is slow"
	fullStore   = "a store gives ENOSPC"
	deadStore   = "a store dies"
)

// sicknesses has them in the order in which seeds take them.
var sicknesses = []string{crawl, slowStore, fullDisk, slowDisk, hungStore, hungDisk, deadStore, fullStore, hungWatched}

var sickFaults = map[string]strike{
	hungDisk: sicken(hangDisk), slowDisk: sicken(stallDisk), fullDisk: sicken(fillDisk), crawl: sicken(crawlNode),
	hungStore: sicken(hangStore), hungWatched: sicken(hangWatchedStore), slowStore: sicken(delayStore),
	fullStore: sicken(fillStore), deadStore: sicken(killStore),
}

// What a sickness does when it bites.
const (
	writesHung   = "writes hung"
	writesFailed = "writes failed"
	writesLate   = "writes were late"
	nodePaused   = "the node was paused"
	nodeNamed    = "status named the node"
	sawNoSpace   = "the node met ENOSPC"
)

func bite(fault, what string) string { return fault + ": " + what }

// bites has what each sickness goes on for, or else fails its seed.
var bites = map[string]string{
	hungDisk: writesHung, slowDisk: writesHung, fullDisk: nodeNamed, crawl: nodePaused,
	hungStore: writesHung, hungWatched: writesHung, slowStore: writesLate, fullStore: nodeNamed, deadStore: nodeNamed,
}

// diskSize leaves a node's whole capacity free. The image is sparse.
const diskSize = 2 << 30

// giveDisk gives a node a real disk, if its sickness needs one.
func (c *cluster) giveDisk(n *testproc.Node, fault string) {
	switch fault {
	case hungDisk, slowDisk, fullDisk:
		c.disk = n.OwnDisk(diskSize)
	case hungWatched, fullStore:
		c.disk = testproc.NewDisk(c.t, diskSize)
		n.Flags = append(n.Flags, "--watch-path="+c.disk.Dir)
	}
}

// A sickness lasts until ctx ends, and calls bit whenever it has had an effect.
type sickness func(ctx context.Context, r *run, node *machine, bit func(what string))

// sicken keeps a node sick for the blow's time, and then until that has bitten. Nothing that leads to a
// thaw may wait for a machine's lock, which another fault holds while it kills a process that hangs on the disk.
func sicken(sick sickness) strike {
	return func(_ context.Context, r *run, b blow) string {
		node, did := r.nodes[b.node], new(counts)
		bit := func(what string) { did.add(bite(b.fault, what), 1) }
		ctx, heal := context.WithTimeout(r.ctx, patience)
		var sickness sync.WaitGroup
		sickness.Go(func() { sick(ctx, r, node, bit) })
		sickness.Go(func() { r.watchConditions(ctx, node, bit) })
		r.hold(b)
		if !persist(ctx, func(context.Context) bool { return did.get(bite(b.fault, bites[b.fault])) > 0 }) {
			r.violation("%s at %s for %s, and yet this never happened: %s", b.fault, node.name, patience, bites[b.fault])
		}
		heal()
		sickness.Wait()
		r.counts.include(did)
		return b.fault
	}
}

// watchConditions asks for the status until that names the node as sick.
func (r *run) watchConditions(ctx context.Context, node *machine, bit func(string)) {
	for ; ctx.Err() == nil; pause(ctx, 5*poll) {
		asking, cancel := context.WithTimeout(ctx, 3*time.Second)
		status, _ := r.placer.GetStatus(asking, &placerv1.GetStatusRequest{}) // faults may be in the way
		cancel()
		for _, c := range status.GetConditions() {
			if c.GetNode() == node.name && symptoms[c.GetKind()] {
				bit(nodeNamed)
				return
			}
		}
	}
}

// symptoms are the kinds of condition that a sickness causes, and a dead node does not.
var symptoms = map[string]bool{"node-sick": true, "node-nearly-full": true, "disk-full": true}

func hangDisk(ctx context.Context, r *run, node *machine, bit func(string)) {
	r.disk.Freeze()
	defer r.disk.Thaw()
	// Freezing has synced the disk, so a thread that still waits is one that wants to write.
	for pause(ctx, 5*poll); ctx.Err() == nil; pause(ctx, poll) {
		if waitsForDisk(int(node.pid.Load())) {
			bit(writesHung)
			<-ctx.Done()
		}
	}
}

// stallDisk lets the disk work for 0.1 s in every second.
func stallDisk(ctx context.Context, r *run, node *machine, bit func(string)) {
	for ; ctx.Err() == nil; pause(ctx, 100*time.Millisecond) {
		stall, cancel := context.WithTimeout(ctx, 900*time.Millisecond)
		hangDisk(stall, r, node, bit)
		cancel()
	}
}

// waitsForDisk reports whether a thread of the process is in a sleep that no signal ends.
func waitsForDisk(pid int) bool {
	threads, _ := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/stat", pid)) // the pattern is sound
	for _, path := range threads {
		if stat, err := os.ReadFile(path); err == nil && strings.Contains(string(stat), ") D ") {
			return true
		}
	}
	return false
}

// keepFull also takes whatever room the node frees.
func keepFull(ctx context.Context, disk *testproc.Disk) {
	defer disk.Free()
	for ; ctx.Err() == nil; pause(ctx, 5*poll) {
		if disk.Available() > 0 {
			disk.Fill()
		}
	}
}

func fillDisk(ctx context.Context, r *run, node *machine, bit func(string)) {
	keepFull(ctx, r.disk)
	node.with(func(p *testproc.Process) {
		if strings.Contains(p.Log(), "no space left on device") {
			bit(sawNoSpace)
		}
	})
}

// crawlNode is [testproc.Process.Crawl] for a machine, whose process other faults may replace.
func crawlNode(ctx context.Context, _ *run, node *machine, bit func(string)) {
	for ; ctx.Err() == nil; pause(ctx, 100*time.Millisecond) {
		node.with(func(p *testproc.Process) {
			p.Pause()
			bit(nodePaused)
		})
		pause(ctx, 1400*time.Millisecond)
		node.resume()
	}
}

func hangStore(ctx context.Context, r *run, node *machine, bit func(string)) {
	r.store.ail(ctx, node.name, func(uint64) error {
		bit(writesHung)
		<-ctx.Done()
		return nil
	})
}

// hangWatchedStore freezes the disk once a request has hung. Before that, placer might spare the node so soon that none does.
func hangWatchedStore(ctx context.Context, r *run, node *machine, bit func(string)) {
	hung, markHung := context.WithCancel(ctx)
	defer markHung()
	var hanging sync.WaitGroup
	defer hanging.Wait()
	hanging.Go(func() {
		hangStore(ctx, r, node, func(string) { markHung() })
	})
	if <-hung.Done(); ctx.Err() == nil {
		r.disk.Freeze()
		defer r.disk.Thaw()
		bit(writesHung)
		<-ctx.Done()
	}
}

// delayStore is sometimes within a writer's patience, and sometimes not.
func delayStore(ctx context.Context, r *run, node *machine, bit func(string)) {
	r.store.ail(ctx, node.name, func(size uint64) error {
		pause(ctx, uploadPatience*time.Duration(1+size/40%4)*2/5)
		bit(writesLate)
		return nil
	})
}

// fillStore has each write take room on the node's watched disk, and pass on the kernel's error.
func fillStore(ctx context.Context, r *run, node *machine, bit func(string)) {
	var filling sync.WaitGroup
	defer filling.Wait()
	filling.Go(func() { keepFull(ctx, r.disk) })
	r.store.ail(ctx, node.name, func(size uint64) error {
		file, err := os.CreateTemp(r.disk.Dir, "chunk")
		if err == nil {
			_, err = file.Write(make([]byte, size))
			err = errors.Join(err, file.Close(), os.Remove(file.Name()))
		}
		if errors.Is(err, syscall.ENOSPC) {
			bit(writesFailed)
		}
		return err
	})
}

func killStore(ctx context.Context, r *run, node *machine, bit func(string)) {
	r.store.ail(ctx, node.name, func(uint64) error {
		bit(writesFailed)
		return syscall.ECONNREFUSED
	})
}
