package record

import (
	"bytes"
	"fmt"
	"math"
	"math/rand/v2"
	"strings"
	"testing"

	"github.com/placer/placer/placement"
)

func mustKey(text string) placement.Key {
	key, err := placement.ParseKey(text)
	if err != nil {
		panic(err)
	}
	return key
}

func randomRecord(random *rand.Rand, key placement.Key) Record {
	number := func() uint64 { return random.Uint64() >> random.IntN(65) }
	node := func() placement.NodeID { return placement.NodeID(1 + random.IntN(6)) }
	r := Record{Key: key, State: State(1 + random.IntN(3)), Size: number(), Generation: Position(number()), Epoch: number()}
	if r.State == Pending {
		r.ReservedAt = number()
	}
	for range random.IntN(4) {
		r.Holders = append(r.Holders, node())
	}
	r.Checksum = bytes.Repeat([]byte{0xc5}, 32*random.IntN(2))
	r.ExternalChecksum = bytes.Repeat([]byte{0xe5}, 32*random.IntN(2))
	for n := random.IntN(3); n > 0 || r.State == Deleted && len(r.Tasks) == 0; n-- {
		r.Tasks = append(r.Tasks, Task{
			Op: Op(1 + random.IntN(3)), Node: node(), Position: Position(number()), Size: number(), Replaces: node() - 1,
			Issued: random.IntN(2) == 0, Whole: random.IntN(2) == 0, Reissued: random.IntN(2) == 0, Backed: random.IntN(2) == 0,
		})
	}
	r.Clock, r.Keep, r.Moved = number(), random.IntN(3), random.IntN(2) == 0
	for range random.IntN(3) {
		r.Claims = append(r.Claims, Claim{node(), Trust(1 + random.IntN(3))})
	}
	for range random.IntN(3) {
		r.Handouts = append(r.Handouts, Handout{node(), MoverID(number()), Position(number()), number()})
	}
	return r
}

// show does not tell a nil slice from an empty one.
func show(r Record) string { return fmt.Sprintf("%+v", r) }

func TestRoundTrip(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 0))
	var run []byte
	var want []Record
	for length := 1; length <= placement.MaxKeyLength; length++ {
		r := randomRecord(random, mustKey(strings.Repeat("a", length))) // four of these are digests
		run, want = Append(run, &r), append(want, r)
	}
	var got Record // reused, so that a field left over from the last record shows
	for _, r := range want {
		e, rest, err := Cut(run)
		if err == nil {
			err = e.Decode(&got)
		}
		if err != nil || show(got) != show(r) {
			t.Fatalf("got %+v, %v\nwant %+v", got, err, r)
		}
		if state, busy := e.Peek(); state != r.State || busy != (len(r.Tasks)+len(r.Handouts) > 0) || e.BinaryKey() != r.Key.Binary() {
			t.Fatalf("Peek or BinaryKey disagrees with %+v", r)
		}
		run = rest
	}
	if len(run) > 0 {
		t.Fatalf("%d bytes are left over", len(run))
	}
}

func TestGoldenEncodings(t *testing.T) {
	k := mustKey("k")
	for want, r := range map[string]Record{
		"03 01 6b 00":                            {Key: k, State: Deleted, Size: 5},
		"08 01 6b 02 ac 02 07 01 03":             {Key: k, State: Stored, Size: 300, Generation: 7, Holders: []placement.NodeID{3}},
		"0a 01 6b 82 08 01 02 00 02 aa bb":       {Key: k, State: Stored, Size: 1, Generation: 2, ExternalChecksum: []byte{0xaa, 0xbb}},
		"0b 01 6b 0d 01 02 00 03 04 02 aa bb":    {Key: k, State: Pending, Size: 1, Generation: 2, ReservedAt: 3, Epoch: 4, Checksum: []byte{0xaa, 0xbb}},
		"0c 01 6b 13 00 00 00 01 0e 01 02 03 04": {Key: k, State: Deleted, Tasks: []Task{{Op: Drop, Node: 1, Position: 2, Size: 3, Replaces: 4, Issued: true, Whole: true}}},
		"12 01 6b e2 07 01 02 01 03 04 01 03 02 05 01 06 07 08 00": {
			Key: k, State: Stored, Size: 1, Generation: 2, Holders: []placement.NodeID{3},
			Clock: 4, Claims: []Claim{{3, Doubted}}, Keep: 5, Moved: true, Handouts: []Handout{{6, 7, 8, 0}},
		},
	} {
		if got := fmt.Sprintf("% x", Append(nil, &r)); got != want {
			t.Errorf("%+v is %s, want %s", r, got, want)
		}
	}
}

var malformed = map[string]string{
	"no key":           "\x00\x00",
	"a control key":    "\x01\n\x00",
	"a short digest":   "\x03\x00ab\x00",
	"no flags":         "\x01k",
	"an unknown flag":  "\x01k\x82\x08\x01\x01\x00",
	"an unknown trust": "\x01k\x42\x01\x01\x00\x01\x01\x04",
	"a trailing byte":  "\x01k\x02\x01\x01\x00\x00",
	"too many holders": "\x01k\x02\x01\x01\xff\xff\xff\xff\x0f",
	"a huge node ID":   "\x01k\x02\x01\x01\x01\x80\x80\x04",
	"an endless size":  "\x01k\x02" + strings.Repeat("\xff", 10) + "\x01\x01\x00",
	"no op":            "\x01k\x13\x00\x00\x00\x01\x00\x01\x01\x01\x00",
	"a bad task flag":  "\x01k\x13\x00\x00\x00\x01\x42\x01\x01\x01\x00",
}

func framed(content string) Encoded { return append(Encoded{byte(len(content))}, content...) }

func TestMalformedRecordsAreRefused(t *testing.T) {
	var r Record
	for name, content := range malformed {
		if framed(content).Decode(&r) == nil {
			t.Errorf("%s: decoded as %+v", name, r)
		}
	}
	whole := Append(nil, &Record{Key: mustKey("k"), State: Pending, Size: math.MaxUint64, Epoch: 1, Checksum: []byte("sum"), Tasks: []Task{{Op: Copy}}})
	for n := range len(whole) - 1 {
		if _, _, err := Cut(whole[:n]); err == nil {
			t.Errorf("Cut accepts the first %d bytes", n)
		}
		if framed(string(whole[1:1+n])).Decode(&r) == nil {
			t.Errorf("Decode accepts the first %d bytes", n)
		}
	}
}

func FuzzDecode(f *testing.F) {
	random := rand.New(rand.NewPCG(1, 0))
	for _, content := range malformed {
		r := randomRecord(random, mustKey(strings.Repeat("a", 30+random.IntN(4))))
		f.Add(Append(nil, &r))
		f.Add([]byte(framed(content)))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		var r, again Record
		e, _, err := Cut(data)
		if err != nil || e.Decode(&r) != nil {
			return
		}
		var table Table
		if table.Put(1, e); !bytes.Equal(table.Get(1, r.Key.Binary()), e) {
			t.Fatal("a table does not return it")
		}
		new(Tally).Include(&r)
		if err := Encoded(Append(nil, &r)).Decode(&again); err != nil || (r.Live() || len(r.Tasks) > 0) && show(again) != show(r) {
			t.Fatalf("%+v comes back as %+v, %v", r, again, err)
		}
	})
}
