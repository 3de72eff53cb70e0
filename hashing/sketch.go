package hashing

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"slices"
)

// Sketcher builds the min-wise sketch of one set: the few smallest tabulation
// hashes of its members. It is not safe for concurrent use.
type Sketcher struct {
	reducer    *Reducer
	tabulation *Tabulation
	sketch     Sketch
}

// Sketch is a small sample of a set, enough to estimate how similar the set is
// to another. Its hashes reveal nothing of the other functions of its seed.
type Sketch struct {
	// family tells the sketches of one seed from those of another.
	family uint64
	size   uint16
	// smallest is ascending. With fewer than size hashes it is the whole set.
	smallest []uint64
}

// NewSketcher returns the sketcher of an empty set. Its sketch keeps up to size
// hashes of 8 bytes, and the margin of error is then at most 1/√size or so.
// It panics unless size is from 2 to 65,535.
func NewSketcher(seed Seed, size int) *Sketcher {
	if size < minSketchSize || size > math.MaxUint16 {
		panic(fmt.Sprintf("hashing: sketch size %d is not from %d to %d", size, minSketchSize, math.MaxUint16))
	}
	stream := NewStream(seed, "sketch")
	var own Seed
	for part := range slices.Chunk(own[:], 8) {
		binary.BigEndian.PutUint64(part, stream.Uint64())
	}
	return &Sketcher{
		reducer:    NewReducer(own),
		tabulation: NewTabulation(own, 1),
		sketch:     Sketch{family: stream.Uint64(), size: uint16(size)},
	}
}

// Add puts member in the set. Order and repeats make no difference.
func (s *Sketcher) Add(member string) {
	hash := s.tabulation.Word(0, s.reducer.Reduce(0, member))
	if hash > s.sketch.limit() {
		return
	}
	if i, known := slices.BinarySearch(s.sketch.smallest, hash); !known {
		kept := s.sketch.smallest[:min(len(s.sketch.smallest), int(s.sketch.size)-1)]
		s.sketch.smallest = slices.Insert(kept, i, hash)
	}
}

// Sketch returns the sketch of the members so far.
func (s *Sketcher) Sketch() Sketch {
	sketch := s.sketch
	sketch.smallest = slices.Clone(sketch.smallest)
	return sketch
}

// limit is the hash below which the sketch has every member of its set.
func (s Sketch) limit() uint64 {
	if len(s.smallest) < int(s.size) {
		return math.MaxUint64
	}
	return s.smallest[len(s.smallest)-1]
}

// Similarity is an estimate of how alike two sets are.
type Similarity struct {
	// Jaccard is the size of their intersection over that of their union. Two
	// empty sets give 1.
	Jaccard float64
	// Margin is the error: the true value is within it for about 95% of seeds
	// or more. It is 0 when both sets are smaller than their sketches' sizes.
	Margin float64
}

var errZeroSketch = errors.New("the sketch was neither made by a Sketcher nor read")

// Compare estimates the similarity of two sketches' sets. The sketches must
// come from the same seed, and may differ in size.
func (s Sketch) Compare(other Sketch) (Similarity, error) {
	if s.size == 0 || other.size == 0 {
		return Similarity{}, errZeroSketch
	}
	if s.family != other.family {
		return Similarity{}, errors.New("the sketches were made with different seeds")
	}
	// Below the lower limit both sets are known in full: a fair sample of the union.
	limit := min(s.limit(), other.limit())
	ours, _ := slices.BinarySearch(s.smallest, limit)
	theirs, _ := slices.BinarySearch(other.smallest, limit)
	both := 0
	for _, hash := range s.smallest[:ours] {
		if _, found := slices.BinarySearch(other.smallest, hash); found {
			both++
		}
	}
	sample := float64(ours + theirs - both)
	if sample == 0 {
		return Similarity{Jaccard: 1}, nil
	}
	similarity := Similarity{Jaccard: float64(both) / sample}
	if limit != math.MaxUint64 {
		similarity.Margin = wilsonMargin(similarity.Jaccard, sample)
	}
	return similarity, nil
}

// wilsonMargin is the distance from p to the far end of its 95% score
// interval. Unlike the standard error, it does not vanish at 0 and 1.
func wilsonMargin(p, sample float64) float64 {
	const z = 1.96
	weight := z * z / sample
	centre := (p + weight/2) / (1 + weight)
	return math.Abs(centre-p) + z*math.Sqrt((p*(1-p)+weight/4)/sample)/(1+weight)
}

const (
	minSketchSize = 2
	sketchVersion = 1
	sketchHeader  = 1 + 8 + 2 + 2
)

// MarshalBinary returns the stored form, which every later release will read:
// a version byte, 8 bytes that stand for the seed, the size and the number of
// hashes in 2 bytes each, and the hashes in ascending order, all big-endian.
func (s Sketch) MarshalBinary() ([]byte, error) {
	if s.size == 0 {
		return nil, errZeroSketch
	}
	data := append(make([]byte, 0, sketchHeader+8*len(s.smallest)), sketchVersion)
	data = binary.BigEndian.AppendUint64(data, s.family)
	data = binary.BigEndian.AppendUint16(data, s.size)
	data = binary.BigEndian.AppendUint16(data, uint16(len(s.smallest)))
	for _, hash := range s.smallest {
		data = binary.BigEndian.AppendUint64(data, hash)
	}
	return data, nil
}

// UnmarshalBinary reads what [Sketch.MarshalBinary] wrote. On an error it
// leaves s as it was.
func (s *Sketch) UnmarshalBinary(data []byte) error {
	if len(data) > 0 && data[0] > sketchVersion {
		return fmt.Errorf("the sketch has format version %d, and this release reads up to %d", data[0], sketchVersion)
	}
	if len(data) < sketchHeader || data[0] == 0 {
		return errors.New("the sketch is damaged: it has no header")
	}
	read := Sketch{family: binary.BigEndian.Uint64(data[1:]), size: binary.BigEndian.Uint16(data[9:])}
	count, hashes := int(binary.BigEndian.Uint16(data[11:])), data[sketchHeader:]
	if read.size < minSketchSize || count > int(read.size) || len(hashes) != 8*count {
		return fmt.Errorf("the sketch is damaged: it claims %d of at most %d hashes, in %d bytes", count, read.size, len(hashes))
	}
	read.smallest = make([]uint64, count)
	for i := range read.smallest {
		read.smallest[i] = binary.BigEndian.Uint64(hashes[8*i:])
		if i > 0 && read.smallest[i] <= read.smallest[i-1] {
			return errors.New("the sketch is damaged: its hashes are out of order")
		}
	}
	*s = read
	return nil
}
