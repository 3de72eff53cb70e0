package hashing

import (
	"bytes"
	"encoding/hex"
	"math"
	"slices"
	"strconv"
	"strings"
	"testing"
)

// sketchOfRange sketches the decimal numbers in [from, to).
func sketchOfRange(seed Seed, size, from, to int) Sketch {
	sketcher := NewSketcher(seed, size)
	for i := from; i < to; i++ {
		sketcher.Add(strconv.Itoa(i))
	}
	return sketcher.Sketch()
}

// storedSketch is sketchOfRange(testSeed, 4, 0, 1000) in format 1. Manifests
// hold such bytes, so they may never change.
const storedSketch = "013913fda715f47904000400040009dedfe02f73610044ccf3801eaabb0071d27affe723fe00dc6059ea8378cc"

func TestSketchGoldenValue(t *testing.T) {
	fresh := sketchOfRange(testSeed, 4, 0, 1000)
	if data, err := fresh.MarshalBinary(); err != nil || hex.EncodeToString(data) != storedSketch {
		t.Fatalf("MarshalBinary() = %x, %v", data, err)
	}
	data, _ := hex.DecodeString(storedSketch)
	var stored Sketch
	if err := stored.UnmarshalBinary(data); err != nil {
		t.Fatal(err)
	}
	if got, err := stored.Compare(fresh); err != nil || got.Jaccard != 1 || got.Margin == 0 {
		t.Fatalf("the stored sketch against a fresh one: %+v, %v", got, err)
	}
}

func TestSketchKeepsTheSmallestWhateverTheOrder(t *testing.T) {
	want := sketchOfRange(testSeed, 1000, 0, 500).smallest[:16]
	sketcher := NewSketcher(testSeed, 16)
	for i := 999; i >= 0; i-- {
		sketcher.Add(strconv.Itoa(i % 500))
	}
	got := sketcher.Sketch()
	for i := range 5000 {
		sketcher.Add("later " + strconv.Itoa(i))
	}
	if !slices.Equal(got.smallest, want) {
		t.Fatalf("got %x, want %x", got.smallest, want)
	}
}

func TestSmallSetsCompareExactly(t *testing.T) {
	for _, c := range []struct {
		aTo, bFrom, bTo int
		want            float64
	}{{0, 0, 0, 1}, {0, 0, 5, 0}, {63, 0, 63, 1}, {60, 20, 80, 0.5}, {60, 60, 120, 0}} {
		got, err := sketchOfRange(testSeed, 64, 0, c.aTo).Compare(sketchOfRange(testSeed, 100, c.bFrom, c.bTo))
		if err != nil || got != (Similarity{Jaccard: c.want}) {
			t.Errorf("%+v: got %+v, %v", c, got, err)
		}
	}
}

func TestSketchesAreUnbiasedAndKnowTheirError(t *testing.T) {
	const seeds, size, union = 100, 128, 4000
	for _, c := range []struct{ aTo, bFrom int }{{2010, 1990}, {3000, 1000}, {3900, 100}, {union, 3600}} {
		truth := float64(c.aTo-c.bFrom) / union
		var sum, covered float64
		for i := range seeds {
			seed := Seed{byte(i)}
			got, err := sketchOfRange(seed, size, 0, c.aTo).Compare(sketchOfRange(seed, 2*size, c.bFrom, union))
			if err != nil || got.Margin > 1/math.Sqrt(size) {
				t.Fatalf("seed %d: %+v, %v", i, got, err)
			}
			sum += got.Jaccard
			if math.Abs(got.Jaccard-truth) <= got.Margin {
				covered++
			}
		}
		standardError := math.Sqrt(truth * (1 - truth) / size / seeds)
		if mean := sum / seeds; math.Abs(mean-truth) > 4*standardError || covered < 0.9*seeds {
			t.Errorf("similarity %.3f: the mean estimate is %.4f, and %v of %d margins hold", truth, mean, covered, seeds)
		}
	}
}

func TestSketchRefusals(t *testing.T) {
	sketch := sketchOfRange(testSeed, 4, 0, 1000)
	if _, err := sketch.Compare(sketchOfRange(Seed{}, 4, 0, 1000)); err == nil {
		t.Error("sketches of two seeds were compared")
	}
	if _, err := (Sketch{}).Compare(Sketch{}); err == nil {
		t.Error("zero sketches were compared")
	}
	good, _ := sketch.MarshalBinary()
	with := func(i int, b byte) []byte { return slices.Replace(slices.Clone(good), i, i+1, b) }
	bad := map[string][][]byte{
		"format version 2": {{2}, with(0, 2)},
		"damaged":          {with(0, 0), with(10, 3), with(12, 3), with(sketchHeader, 0xff), append(slices.Clone(good), 0)},
	}
	for n := range good {
		bad["damaged"] = append(bad["damaged"], good[:n])
	}
	for want, inputs := range bad {
		for _, data := range inputs {
			if err := sketch.UnmarshalBinary(data); err == nil || !strings.Contains(err.Error(), want) {
				t.Errorf("UnmarshalBinary(%x) = %v, want %q", data, err, want)
			}
		}
	}
	if after, _ := sketch.MarshalBinary(); !bytes.Equal(after, good) {
		t.Error("a failed read changed the sketch")
	}
}
