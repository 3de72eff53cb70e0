package cluster

import (
	"bytes"
	"crypto/rand"
	"errors"
	"fmt"
	"log"
	"log/slog"
	"net"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/hashicorp/memberlist"

	"github.com/placer/placer/internal/host/room"
	"github.com/placer/placer/internal/rpc"
	"github.com/placer/placer/placement"
)

// GossipConfig says where a node gossips.
type GossipConfig struct {
	// Bind takes TCP and UDP. Port 0 picks a free port.
	Bind netip.AddrPort
	// Advertise is where other nodes reach it. Port 0 means the bound one.
	Advertise netip.AddrPort
	// MeasureDisk, if set, says how much room the data dir's disk has.
	MeasureDisk func() (room.Disk, error)
	// Keys, if set, returns the AES keys of the moment. The first encrypts, and any decrypts.
	Keys func() [][]byte
	// ProbeStore, if set, is for the disk of the node's own store.
	ProbeStore Probe
	// Attached is nil unless a store is attached to the node.
	Attached AttachedStore
	Log      *slog.Logger
}

// Gossip knows which nodes are alive, and how healthy and loaded they are, a moment ago.
// What it says may propose a change, never permit one. It is safe for concurrent use.
type Gossip struct {
	registry *Registry
	list     *memberlist.Memberlist
	loads    *loads
	log      *slog.Logger
	addr     string
	keys     func() [][]byte
	keyring  *memberlist.Keyring
	self     atomic.Uint32 // the node's ID, once it has one
	heard    atomic.Pointer[time.Time]

	measureDisk func() (room.Disk, error)
	// news is how many of the next sends go to every node.
	news atomic.Int32

	check  selfCheck
	probes []Probe
	// attached may be nil.
	attached AttachedStore

	mu sync.Mutex
	// processes has the live processes of each identity, by memberlist name. A
	// restarted node has two until the old one is found dead.
	processes map[string]map[string]memberlist.Node
	// homes and latest are worked out from processes when they are first needed.
	homes  homes
	latest map[string]bulletin
}

// StartGossip starts to listen. r must have been opened.
func StartGossip(r *Registry, config GossipConfig) (*Gossip, error) {
	view := r.View()
	g := &Gossip{
		registry: r, loads: newLoads(view.Partitions, r.dir.positions), log: config.Log, keys: config.Keys,
		measureDisk: config.MeasureDisk, attached: config.Attached,
		processes: map[string]map[string]memberlist.Node{},
		check:     selfCheck{symptoms: newSymptoms(), reportedAt: map[string]time.Time{}},
		probes:    []Probe{r.dir.probe, r.dir.probeWatched},
	}
	if config.ProbeStore != nil {
		g.probes = append(g.probes, config.ProbeStore)
	}
	c := memberlist.DefaultLANConfig()
	// memberlist refuses a known name at a new address, so each start has its own.
	c.Name = r.dir.who().Node + "/" + rand.Text()[:8]
	c.Label = view.ID
	c.BindAddr, c.BindPort = config.Bind.Addr().String(), int(config.Bind.Port())
	c.AdvertiseAddr, c.AdvertisePort = config.Advertise.Addr().String(), int(config.Advertise.Port())
	if c.AdvertisePort == 0 {
		c.AdvertisePort = c.BindPort
	}
	c.TCPTimeout = rpc.ConnectTimeout
	c.Delegate, c.Events, c.Ping = delegate{g}, delegate{g}, delegate{g}
	g.hear()
	c.Logger = log.New(&logWriter{log: config.Log}, "", 0)
	var err error
	if g.keys != nil {
		keys := g.keys()
		if g.keyring, err = memberlist.NewKeyring(keys, keys[0]); err != nil {
			return nil, fmt.Errorf("the gossip keys: %w", err)
		}
		c.Keyring = g.keyring
	}
	if g.list, err = memberlist.Create(c); err != nil {
		return nil, fmt.Errorf("starting gossip on %s: %w", config.Bind, err)
	}
	g.addr = g.list.LocalNode().Address()
	return g, nil
}

// followKeys installs the keys of the moment. It adds before it removes, so that
// a key which stays is never missing.
func (g *Gossip) followKeys() {
	if g.keys == nil {
		return
	}
	keys := g.keys()
	var err error
	for _, key := range keys {
		err = errors.Join(err, g.keyring.AddKey(key))
	}
	err = errors.Join(err, g.keyring.UseKey(keys[0]))
	for _, old := range slices.Clone(g.keyring.GetKeys()) {
		if !slices.ContainsFunc(keys, func(key []byte) bool { return bytes.Equal(key, old) }) {
			err = errors.Join(err, g.keyring.RemoveKey(old))
		}
	}
	if err != nil {
		g.log.Error("cannot change the gossip keys", "error", err)
	}
}

// Addr returns the address at which other nodes reach this one's gossip.
func (g *Gossip) Addr() string { return g.addr }

// Leave tells the others that this node is going, so that they take over its partitions.
func (g *Gossip) Leave() {
	_ = g.list.Leave(time.Second) // if nobody hears it, they notice in a few seconds
}

// Close stops gossiping, and saves the positions that this node has seen.
func (g *Gossip) Close() error {
	if g.registry.dir.who().Cluster == "" {
		return g.list.Shutdown() // it never joined, and the positions would mislead it in another cluster
	}
	err := g.registry.dir.savePositions(g.loads.positions())
	if errors.Is(err, syscall.ENOSPC) {
		err = nil // the earlier ones stay, as after a crash
	}
	return errors.Join(g.list.Shutdown(), err)
}

// Publish records a partition's exact bytes on each node, indexed by node ID,
// as of a log position.
func (g *Gossip) Publish(p placement.Partition, position uint64, bytes []uint64) {
	g.loads.merge(tally{p, position, bytes}, true)
}

// Seen returns the highest position of a partition that this node has heard of.
// A log that is read afterwards and ends earlier has lost writes.
func (g *Gossip) Seen(p placement.Partition) uint64 {
	g.loads.mu.Lock()
	defer g.loads.mu.Unlock()
	return g.loads.seen[p]
}

// Foreign returns how much of a member's capacity other things take up.
func (g *Gossip) Foreign(m *Member) uint64 {
	_, foreign, _ := g.loads.of(m)
	return foreign
}

// Running reports whether a member's process is thought to be alive. This
// node's is, even after Leave, since its calls in flight may need it as a holder.
func (g *Gossip) Running(m *Member) bool {
	if m.State != placement.Removed && uint32(m.ID) == g.self.Load() {
		return true
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.running(m)
}

func (g *Gossip) running(m *Member) bool {
	return m.State != placement.Removed && len(g.processes[m.Identity]) > 0
}

// Answers pings a member now, which is surer than Running. For this node's own
// member, it looks for another process with the same identity.
func (g *Gossip) Answers(m *Member) bool {
	if m.Identity == g.registry.Identity() && m.GossipAddr != g.addr && m.GossipAddr != "" {
		g.meet(m.GossipAddr) // Meet passes it over
	}
	for _, process := range g.processesOf(m) {
		if process.Name == g.list.LocalNode().Name {
			continue
		}
		if _, err := g.list.Ping(process.Name, &net.UDPAddr{IP: process.Addr, Port: int(process.Port)}); err == nil {
			return true
		}
	}
	return false
}

func (g *Gossip) processesOf(m *Member) (processes []memberlist.Node) {
	g.mu.Lock()
	defer g.mu.Unlock()
	for _, process := range g.processes[m.Identity] {
		processes = append(processes, process)
	}
	return processes
}

// delegate is memberlist's side of a Gossip. Its methods must not block.
type delegate struct{ g *Gossip }

func (d delegate) NodeMeta(int) []byte           { return d.g.check.bulletin().encode() }
func (delegate) GetBroadcasts(int, int) [][]byte { return nil }

func (d delegate) NotifyMsg(message []byte) {
	if bytes.Equal(message, reportMessage) {
		d.g.check.note(func(s *symptoms) { s.noteReport(time.Now()) })
	} else if err := d.g.loads.receive(message); err != nil {
		d.g.log.Warn("ignoring gossip", "error", err)
	}
}

func (d delegate) LocalState(bool) []byte {
	message, _ := d.g.loads.encode(placement.NodeID(d.g.self.Load()), func(placement.Partition, *bool) bool { return true })
	return message
}

func (d delegate) MergeRemoteState(message []byte, _ bool) { d.NotifyMsg(message) }

func (d delegate) NotifyJoin(n *memberlist.Node) {
	d.g.hear()
	d.NotifyUpdate(n)
}

func (d delegate) NotifyUpdate(n *memberlist.Node) {
	identity, _, _ := strings.Cut(n.Name, "/")
	d.g.mu.Lock()
	defer d.g.mu.Unlock()
	if d.g.processes[identity] == nil {
		d.g.processes[identity] = map[string]memberlist.Node{}
	}
	d.g.processes[identity][n.Name] = *n
	d.g.homes.view, d.g.latest = nil, nil
}

func (d delegate) NotifyLeave(n *memberlist.Node) {
	identity, _, _ := strings.Cut(n.Name, "/")
	d.g.mu.Lock()
	defer d.g.mu.Unlock()
	delete(d.g.processes[identity], n.Name)
	d.g.homes.view, d.g.latest = nil, nil
}

// logWriter demotes memberlist's log, which calls a dead peer an error. A
// log.Logger calls it from one goroutine at a time.
type logWriter struct {
	log    *slog.Logger
	warned time.Time
}

func (w *logWriter) Write(line []byte) (int, error) {
	text := strings.TrimSpace(string(line))
	if strings.Contains(text, "crypt") && time.Since(w.warned) > time.Minute {
		w.warned = time.Now()
		w.log.Warn("gossip from a node whose keyring does not match this one's", "detail", text)
	} else {
		w.log.Debug(text)
	}
	return len(line), nil
}
