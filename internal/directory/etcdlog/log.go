// Package etcdlog keeps one partition's log in etcd.
//
// A log is a checkpoint, a tail of segments after it, and a head that names the
// last segment. Nothing is ever changed in place but the head and the pointer
// to the checkpoint, and those only under a compare. The pointer's key is
// named "snapshot". For a while, a log may go on
// in a [Journal]. docs/formats.md has the layout.
package etcdlog

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"time"

	"go.etcd.io/etcd/api/v3/mvccpb"
	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/placer/placer/internal/directory/record"
	"github.com/placer/placer/internal/rpc/errkind"
	"github.com/placer/placer/placement"
)

var (
	// ErrDamaged means that a value fails its checks, or that part of a log is missing.
	ErrDamaged = errkind.Damaged.New("the log is damaged")
	// ErrDiverged means that the log in etcd does not continue from a mark that it once had.
	ErrDiverged = errors.New("the log has lost writes")

	errFlushed = errors.New("the journal has been flushed")
)

const (
	// requestTimeout bounds one request, since etcd's client would wait for ever.
	requestTimeout = 10 * time.Second

	// valueOverhead is about what etcd spends on a key, on disk and in its index.
	valueOverhead = 300
)

// Mark names one state of a log. The nonce is random, so a log that is restored
// and grows to the same position has another mark. The zero Mark is an empty log.
type Mark struct {
	Position record.Position
	Nonce    uint64
}

// NewMark returns a mark for position that no other writer will choose.
func NewMark(position record.Position) Mark { return Mark{position, rand.Uint64()} }

// Log is the keys of one partition.
type Log struct {
	etcd                  clientv3.KV
	clusterPrefix, prefix string
	partition             placement.Partition
}

// Open returns a partition's log under a cluster's prefix. It does not contact etcd.
func Open(etcd clientv3.KV, clusterPrefix string, p placement.Partition) Log {
	return Log{etcd, clusterPrefix, fmt.Sprintf("%slog/%04d/", clusterPrefix, p), p}
}

func (l Log) headKey() string    { return l.prefix + "head" }
func (l Log) pointerKey() string { return l.prefix + "snapshot" }
func (l Log) attemptKey() string { return l.prefix + "attempt" }
func (l Log) partsKey() string   { return l.prefix + "parts/" }
func (l Log) tailKey() string    { return l.prefix + "tail/" }

func (l Log) attemptPrefix(attempt uint64) string {
	return fmt.Sprintf("%s%016x/", l.partsKey(), attempt)
}

func (l Log) partKey(attempt, index uint64) string {
	return fmt.Sprintf("%s%08x", l.attemptPrefix(attempt), index)
}

// tailFrom sorts after the segments that end before position, and before the rest.
func (l Log) tailFrom(position record.Position) string {
	return fmt.Sprintf("%s%016x", l.tailKey(), uint64(position))
}

// segmentKey has the nonce in it, so its existence proves who wrote it.
func (l Log) segmentKey(end Mark) string {
	return fmt.Sprintf("%s-%016x", l.tailFrom(end.Position), end.Nonce)
}

func (l Log) headValue(m Mark) string { return l.seal(kindHead, nil, uint64(m.Position), m.Nonce) }

// Guard is a compare that holds only while the log ends at head.
func (l Log) Guard(head Mark) clientv3.Cmp {
	if head == (Mark{}) {
		return absent(l.headKey())
	}
	return clientv3.Compare(clientv3.Value(l.headKey()), "=", l.headValue(head))
}

func absent(key string) clientv3.Cmp { return clientv3.Compare(clientv3.CreateRevision(key), "=", 0) }

func present(key string) clientv3.Cmp { return clientv3.Compare(clientv3.CreateRevision(key), ">", 0) }

// Append returns the operations that extend the log from one mark to the next.
// They must run under Guard(from).
func (l Log) Append(from, to Mark, body []byte) []clientv3.Op {
	return []clientv3.Op{l.putSegment(from, to, body), clientv3.OpPut(l.headKey(), l.headValue(to))}
}

func (l Log) putSegment(from, to Mark, body []byte) clientv3.Op {
	return clientv3.OpPut(l.segmentKey(to), l.seal(kindSegment, body, uint64(from.Position), from.Nonce, uint64(to.Position), to.Nonce))
}

// Cost is what a segment or a checkpoint part with this body takes in etcd.
func Cost(body []byte) uint64 { return uint64(len(body)) + valueOverhead }

// GetHead returns the operation whose result [Log.DecodeHead] reads.
func (l Log) GetHead() clientv3.Op { return clientv3.OpGet(l.headKey()) }

// DecodeHead reads the result of [Log.GetHead]. With a loan, the log goes on beyond head.
func (l Log) DecodeHead(kvs []*mvccpb.KeyValue) (head Mark, loan Loan, err error) {
	if len(kvs) == 0 {
		return head, loan, nil
	}
	body, err := l.unseal(kvs[0].Key, kvs[0].Value, kindHead, (*uint64)(&head.Position), &head.Nonce)
	if err != nil || len(body) == 0 {
		return head, loan, err
	}
	id, n := binary.Uvarint(body)
	if n != len(body) || id == 0 {
		return head, loan, damaged("%s names no journal", kvs[0].Key)
	}
	return head, Loan{Journal{l.etcd, l.clusterPrefix, id}, head}, nil
}

// Fate is what became of an append whose compare now fails.
type Fate int

// The fates of an append.
const (
	// Rejected: it never took effect, and now cannot.
	Rejected Fate = iota
	// Applied: an earlier sending of it took effect.
	Applied
	// Unknown: a checkpoint has since replaced that stretch of the log.
	Unknown
)

// AskFate returns the two operations whose results tell [Log.FateOf] whether the
// segment that ends at end was ever written.
func (l Log) AskFate(end Mark) []clientv3.Op {
	return []clientv3.Op{clientv3.OpGet(l.segmentKey(end), clientv3.WithCountOnly()), clientv3.OpGet(l.pointerKey())}
}

// FateOf reads the results of [Log.AskFate].
func (l Log) FateOf(end Mark, segments int64, pointer []*mvccpb.KeyValue) Fate {
	p, err := l.decodePointer(pointer)
	switch {
	case segments > 0 || p.Mark == end:
		return Applied
	case err != nil || p.Position > end.Position:
		return Unknown
	default:
		return Rejected
	}
}
