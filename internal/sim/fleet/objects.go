package fleet

import (
	"cmp"
	"errors"
	"io"
	"math"
	"strconv"

	"github.com/placer/placer/internal/cli/keylist"
	"github.com/placer/placer/internal/sim"
	"github.com/placer/placer/placement"
)

// Object is a key, reduced under the Config's seed, and a size.
type Object struct {
	Fingerprint placement.Fingerprint
	Size        uint64
	namespace   uint8 // see [Config.numberOf]
}

// MakeObjects returns objects with consecutive keys. The logarithms of their
// sizes are spread evenly between those of smallest and largest.
func (c Config) MakeObjects(n int, smallest, largest uint64) ([]Object, error) {
	if err := c.checkCount(n); err != nil {
		return nil, err
	}
	if smallest == 0 || smallest > largest || largest > placement.MaxSize {
		return nil, errors.New("sizes must be from 1 byte to 256 TiB, with the smaller first")
	}
	topology, err := placement.NewTopology(c.newMap(nil))
	if err != nil {
		return nil, err
	}
	objects, random := make([]Object, n), sim.NewRandom(c.Seed, "sizes", 0)
	dealer := sim.NewRandom(c.Seed, "namespaces", 0)
	spread := math.Log(float64(largest) / float64(smallest))
	for i := range objects {
		key, _ := placement.ParseKey(strconv.Itoa(i)) // digits are a key
		size := uint64(math.Round(float64(smallest) * math.Exp(spread*random.Float64())))
		namespace := c.drawNamespace(dealer.Float64())
		objects[i] = Object{topology.Fingerprint(namespace, key), min(size, largest), c.numberOf(namespace)}
	}
	return objects, nil
}

// ReadObjects reads keys and sizes, in namespace unless a line names another.
// The first mention of a key wins. It stops once there are too many.
func (c Config) ReadObjects(next func() (keylist.Entry, error), namespace placement.Namespace) ([]Object, error) {
	topology, err := placement.NewTopology(c.newMap(nil))
	if err != nil {
		return nil, err
	}
	var objects []Object
	seen := map[placement.Fingerprint]struct{}{}
	for len(objects) <= MaxObjects {
		entry, err := next()
		if errors.Is(err, io.EOF) {
			break
		} else if err != nil {
			return nil, err
		}
		key, _ := placement.ParseKey(entry.Key) // the list has checked it
		in := cmp.Or(placement.Namespace(entry.Namespace), namespace)
		f := topology.Fingerprint(in, key)
		if _, known := seen[f]; known {
			continue
		}
		seen[f], objects = struct{}{}, append(objects, Object{f, entry.Size, c.numberOf(in)})
	}
	return objects, nil
}
