package main

import (
	"slices"
	"unsafe"

	"github.com/buraksezer/consistent"
	"github.com/cespare/xxhash/v2"
	jump "github.com/dgryski/go-jump"
	rendezvous "github.com/dgryski/go-rendezvous"
	"github.com/golang/groupcache/consistenthash"

	"github.com/placer/placer/internal/sim"
)

// locator appends n distinct nodes for a key to an empty slice. It is not safe
// for concurrent use.
type locator func(nodes []string, key string, n int) []string

// library is a consistent-hashing package. None has weights, so a big disk is
// several members, whose names are the disk's with one more character.
type library struct {
	name string
	open func(members []string) locator
}

var libraries = []library{
	{"go-jump", openJump},
	{"go-rendezvous", openRendezvous},
	{"groupcache", openGroupcache},
	{"buraksezer/consistent", func(members []string) locator { return openConsistent(members).locate }},
}

func diskOf(member string) string { return member[:len(member)-1] }

func including(nodes []string, member string) []string {
	if disk := diskOf(member); !slices.Contains(nodes, disk) {
		return append(nodes, disk)
	}
	return nodes
}

// openJump hashes the key once, however many nodes are wanted.
func openJump(members []string) locator {
	return func(nodes []string, key string, n int) []string {
		for hash := xxhash.Sum64String(key); len(nodes) < n; hash = sim.Mix(hash + 1) {
			nodes = including(nodes, members[jump.Hash(hash, len(members))])
		}
		return nodes
	}
}

func openRendezvous(members []string) locator {
	return askAgain(rendezvous.New(members, xxhash.Sum64String).Lookup)
}

// openGroupcache has the 50 points a member of groupcache's own HTTP pool.
func openGroupcache(members []string) locator {
	ring := consistenthash.New(50, nil)
	ring.Add(members...)
	return askAgain(ring.Get)
}

// askAgain gets several nodes from a library that gives one, by salting the key.
func askAgain(get func(key string) string) locator {
	var salted []byte
	return func(nodes []string, key string, n int) []string {
		nodes = including(nodes, get(key))
		for attempt := 0; len(nodes) < n; attempt++ {
			salted = append(append(salted[:0], byte(attempt), byte(attempt>>8)), key...)
			nodes = including(nodes, get(unsafe.String(&salted[0], len(salted))))
		}
		return nodes
	}
}

type member string

func (m member) String() string { return string(m) }

type xxhasher struct{}

func (xxhasher) Sum64(data []byte) uint64 { return xxhash.Sum64(data) }

// boundedRing is buraksezer/consistent with its default points and load, and
// a prime number of partitions that gives each of 1,000 members several.
type boundedRing struct{ *consistent.Consistent }

const boundedPartitions = 10007

func openConsistent(names []string) boundedRing {
	members := make([]consistent.Member, len(names))
	for i, name := range names {
		members[i] = member(name)
	}
	return boundedRing{consistent.New(members, consistent.Config{PartitionCount: boundedPartitions, Hasher: xxhasher{}})}
}

func (r boundedRing) locate(nodes []string, key string, n int) []string {
	bytes := unsafe.Slice(unsafe.StringData(key), len(key))
	if n == 1 {
		return append(nodes, diskOf(r.LocateKey(bytes).String()))
	}
	for ask := n; len(nodes) < n; ask *= 2 {
		closest, err := r.GetClosestN(bytes, ask)
		if err != nil {
			panic(err) // every suite has many more members than it asks for
		}
		for _, m := range closest {
			nodes = including(nodes, m.String())
		}
	}
	return nodes[:n]
}

// remembering is locate, but works out each partition's nodes only once.
func (r boundedRing) remembering() locator {
	known := make([][]string, boundedPartitions)
	return func(nodes []string, key string, n int) []string {
		partition := r.FindPartitionID([]byte(key))
		if known[partition] == nil {
			known[partition] = r.locate(nil, key, n)
		}
		return append(nodes, known[partition]...)
	}
}
