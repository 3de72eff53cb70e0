package cluster

import (
	"context"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/placer/placer/internal/host"
	"github.com/placer/placer/internal/wait"
	"github.com/placer/placer/placement"
)

const (
	sendInterval = 200 * time.Millisecond
	// Every so many sends repeat what has not changed, since datagrams get lost.
	sendsPerRepeat = 10
	meetInterval   = 2 * time.Second
	// meetPatience keeps a node that is gone from holding up a start or a stop. A slower meeting goes on by itself.
	meetPatience = 3 * time.Second
	// meetAtOnce bounds the dialling of absent nodes in a large cluster.
	meetAtOnce = 16
	// largestDatagram leaves room for memberlist's own headers.
	largestDatagram = 1200
)

// Run spreads this node's loads and health, and looks for absent members, until ctx ends.
func (g *Gossip) Run(ctx context.Context, self placement.NodeID) {
	g.self.Store(uint32(self))
	var wg sync.WaitGroup
	defer wg.Wait()
	// memberlist gives up on a node after a while, so a healed partition would stay split.
	wg.Go(func() {
		for range wait.Every(ctx, meetInterval) {
			g.Meet()
		}
	})
	wg.Go(func() { g.probeDisks(ctx) })
	wg.Go(func() { g.checkSelf(ctx) })
	wg.Go(func() { g.logHealth(ctx) })
	var saved []uint64
	wg.Go(func() {
		for range wait.Every(ctx, time.Second) {
			g.watchDisk(self)
			g.followKeys()
			if positions := g.loads.positions(); !slices.Equal(positions, saved) {
				if err := g.registry.dir.savePositions(positions); err != nil {
					g.log.Warn("cannot save log positions in the data dir", "error", err)
				}
				saved = positions
			}
		}
	})
	sending := new(sync.Map)
	for n := range wait.Every(ctx, sendInterval) {
		g.send(&wg, sending, self, n%sendsPerRepeat == 0)
	}
}

// Meet dials members of the map that gossip does not know at their recorded
// addresses, and exchanges state with those that answer.
func (g *Gossip) Meet() {
	var absent []string
	view := g.registry.View()
	for i := range view.Members {
		m := &view.Members[i]
		known := m.GossipAddr == "" // there is nothing to dial
		for _, process := range g.processesOf(m) {
			known = known || process.Address() == m.GossipAddr
		}
		if !known && m.State != placement.Removed && m.Identity != g.registry.dir.who().Node && m.GossipAddr != g.addr {
			absent = append(absent, m.GossipAddr)
		}
	}
	rand.Shuffle(len(absent), func(i, j int) { absent[i], absent[j] = absent[j], absent[i] })
	g.meet(absent[:min(len(absent), meetAtOnce)]...)
}

func (g *Gossip) meet(absent ...string) {
	ended, enough := make(chan struct{}, len(absent)), time.After(meetPatience)
	for _, addr := range absent {
		go func() {
			_, _ = g.list.Join([]string{addr}) // no answer is what absent nodes give
			ended <- struct{}{}
		}()
	}
	for range absent {
		select {
		case <-ended:
		case <-enough:
			return
		}
	}
}

func (g *Gossip) watchDisk(self placement.NodeID) {
	dir := g.registry.dir
	if dir.watchPath == "" {
		d := disk{node: self} // others may remember a disk from before a restart
		if g.attached != nil {
			if free, known := g.attached.Free(); known {
				d.free, d.state = free, diskPresent
			}
		}
		g.setOwnDisk(d)
		return
	}
	space, err := host.SpaceOf(dir.watchPath)
	missing := err != nil || !dir.markerPresent()
	if _, _, was := g.loads.of(&Member{ID: self}); missing && !was {
		g.log.Error("the watched disk has lost its marker, so this node takes no copies until it is back", "path", dir.watchPath)
	}
	state := diskPresent
	if missing {
		state = diskMissing
	}
	g.setOwnDisk(disk{node: self, free: space.Free, state: state})
}

// send gives loads to those who choose with them: each partition's home, and
// the node that would take over. memberlist's broadcasts carry too little for
// this, and its push/pull tells everybody else in time. Only news of a full disk goes to all.
func (g *Gossip) send(wg *sync.WaitGroup, sending *sync.Map, self placement.NodeID, repeat bool) {
	view := g.registry.View()
	ranks := g.Homes(view)
	message, tallies := g.loads.encode(self, func(p placement.Partition, unsent *bool) bool {
		include := *unsent || repeat && len(ranks[p]) > 0 && ranks[p][0] == self
		*unsent = false
		return include
	})
	if g.news.Load() > 0 {
		g.news.Add(-1)
		repeat, ranks = true, slices.Clip(ranks)
		for i := range view.Members {
			ranks = append(ranks, []placement.NodeID{view.Members[i].ID})
		}
	}
	if tallies == 0 && !repeat {
		return
	}
	told := map[placement.NodeID]bool{self: true}
	for _, rank := range ranks {
		for _, id := range rank[:min(len(rank), 2)] {
			if told[id] {
				continue
			}
			told[id] = true
			for _, process := range g.processesOf(view.Member(id)) {
				// A lost message is repeated, and a dead node is memberlist's to find.
				if len(message) <= largestDatagram {
					_ = g.list.SendBestEffort(&process, message)
				} else if _, busy := sending.LoadOrStore(process.Name, true); !busy {
					wg.Go(func() {
						defer sending.Delete(process.Name)
						_ = g.list.SendReliable(&process, message)
					})
				}
			}
		}
	}
}
