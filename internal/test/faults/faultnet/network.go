//go:build linux

// Package faultnet is a network of loopback proxies that can be cut, slowed and
// made lossy, for each pair of hosts and each direction. It needs no privileges.
package faultnet

import (
	"math/rand/v2"
	"slices"
	"sync"
	"testing"
	"time"
)

// Traffic is a set of the things that hosts say to each other.
type Traffic uint8

// The kinds of traffic.
const (
	// Calls and Gossip go between nodes.
	Calls Traffic = 1 << iota
	Gossip
	// Etcd goes between a node and etcd, and Raft between etcd's members.
	Etcd
	Raft

	All = Calls | Gossip | Etcd | Raft
)

// Rule spoils the traffic that goes from one host to another. An empty name is any host.
type Rule struct {
	From, To string
	Traffic  Traffic
	// Cut drops datagrams, and holds a connection's bytes until the rule is lifted.
	Cut bool
	// Delay is the most that anything is held up. Datagrams overtake each other.
	Delay time.Duration
	// Loss is the share of datagrams that vanish. A connection stalls instead, and sometimes breaks.
	Loss float64
}

type route struct {
	// These are asked only when a rule turns on them, since finding a dialler is slow.
	from, to func() string
	traffic  Traffic
}

func named(host string) func() string { return func() string { return host } }

func (r route) back() route { return route{r.to, r.from, r.traffic} }

func (r *Rule) covers(way route) bool {
	return r.Traffic&way.traffic != 0 && (r.From == "" || r.From == way.from()) && (r.To == "" || r.To == way.to())
}

// Network ends with its test. It is safe for concurrent use.
type Network struct {
	t testing.TB

	mu     sync.Mutex
	random *rand.Rand
	rules  []*Rule
	// lifted is closed and replaced whenever a rule goes.
	lifted chan struct{}
	// A connection's sender is known by its process, and a datagram's by its address.
	processes map[string]int
	senders   map[string]string
}

// New returns a network without faults.
func New(t testing.TB, seed uint64) *Network {
	return &Network{
		t: t, random: rand.New(rand.NewPCG(seed, 0)), lifted: make(chan struct{}),
		processes: map[string]int{}, senders: map[string]string{},
	}
}

// Runs says which process is a host from now on.
func (n *Network) Runs(host string, pid int) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.processes[host] = pid
}

// Impose applies rules until lift is called.
func (n *Network) Impose(rules ...Rule) (lift func()) {
	n.mu.Lock()
	defer n.mu.Unlock()
	var own []*Rule
	for _, rule := range rules {
		own = append(own, &rule)
	}
	n.rules = append(n.rules, own...)
	return func() {
		n.mu.Lock()
		defer n.mu.Unlock()
		n.rules = slices.DeleteFunc(n.rules, func(r *Rule) bool { return slices.Contains(own, r) })
		close(n.lifted)
		n.lifted = make(chan struct{})
	}
}

// fate is what happens to one datagram, or one stretch of a connection.
type fate struct {
	// cutUntil is nil unless the way is cut.
	cutUntil     <-chan struct{}
	delay        time.Duration
	lost, broken bool
}

func (n *Network) draw(way route) (f fate) {
	const lossesPerBreak = 20
	n.mu.Lock()
	rules, lifted := slices.Clone(n.rules), n.lifted
	n.mu.Unlock()
	rules = slices.DeleteFunc(rules, func(r *Rule) bool { return !r.covers(way) })
	n.mu.Lock()
	defer n.mu.Unlock()
	for _, r := range rules {
		if r.Cut {
			f.cutUntil = lifted
		}
		luck := n.random.Float64()
		f.delay += time.Duration(n.random.Float64() * float64(r.Delay))
		f.lost, f.broken = f.lost || luck < r.Loss, f.broken || luck < r.Loss/lossesPerBreak
	}
	return f
}
