package etcdlog

import (
	"cmp"
	"context"
	"encoding/binary"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"

	"go.etcd.io/etcd/api/v3/mvccpb"
	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/placer/placer/internal/format/varint"
	"github.com/placer/placer/placement"
)

// A journal is flushed in one txn, so its writer must keep it within these.
const (
	// JournalLogs take three operations each, of the 128 that etcd allows.
	JournalLogs  = 40
	JournalBytes = 512 << 10
)

// Journal takes one writer's appends to several logs, with one put for all.
//
// A log is lent to a journal by a head that names it. The writer may add entries
// while the journal is open. Anybody may close it, for good, and then read it, or
// flush it into the logs, which gives them back.
type Journal struct {
	etcd          clientv3.KV
	clusterPrefix string
	id            uint64
}

// NewJournal returns a journal that no other writer will choose. It does not contact etcd.
func NewJournal(etcd clientv3.KV, clusterPrefix string) Journal {
	return Journal{etcd, clusterPrefix, rand.Uint64() | 1}
}

func (j Journal) prefix() string  { return fmt.Sprintf("%sjournals/%016x/", j.clusterPrefix, j.id) }
func (j Journal) openKey() string { return j.prefix() + "open" }

// envelope seals entries, which belong to no one partition.
func (j Journal) envelope() Log { return Log{} }

// Open is the operation that begins the journal. Its txn must also lend it a
// log, whose compare keeps a second sending from opening it again.
func (j Journal) Open() clientv3.Op { return clientv3.OpPut(j.openKey(), "") }

// GuardOpen holds until the journal is closed. Until then only its writer extends its logs.
func (j Journal) GuardOpen() clientv3.Cmp { return present(j.openKey()) }

// Loan says that a log goes on in a journal. The zero Loan is none.
type Loan struct {
	Journal Journal
	// From is where the log's own segments end.
	From Mark
}

// Made is false of the zero Loan.
func (loan Loan) Made() bool { return loan.Journal.id != 0 }

func (l Log) lentValue(loan Loan) string {
	return l.sealAs(journalFormat, kindHead, binary.AppendUvarint(nil, loan.Journal.id), uint64(loan.From.Position), loan.From.Nonce)
}

// Lend returns the operation that makes a loan. It must run under Guard(loan.From),
// beside an entry that extends the log.
func (l Log) Lend(loan Loan) clientv3.Op { return clientv3.OpPut(l.headKey(), l.lentValue(loan)) }

// GuardLoan holds while a loan lasts. If the journal is closed, the log cannot grow meanwhile.
func (l Log) GuardLoan(loan Loan) clientv3.Cmp {
	return clientv3.Compare(clientv3.Value(l.headKey()), "=", l.lentValue(loan))
}

// Entry is one txn's appends to a journal.
type Entry struct {
	// Key is random, so its existence proves that etcd has this entry, even after a restore.
	Key  string
	body []byte
}

// NewEntry returns an empty entry.
func (j Journal) NewEntry() Entry {
	return Entry{Key: fmt.Sprintf("%s%016x", j.prefix(), rand.Uint64())}
}

// AppendCost is at least what an append with this body counts toward [JournalBytes].
func AppendCost(body []byte) int { return len(body) + 6*binary.MaxVarintLen64 }

// Append extends a log that is lent to the entry's journal.
func (e *Entry) Append(l Log, from, to Mark, body []byte) {
	for _, v := range [...]uint64{uint64(l.partition), uint64(from.Position), from.Nonce, uint64(to.Position), to.Nonce, uint64(len(body))} {
		e.body = binary.AppendUvarint(e.body, v)
	}
	e.body = append(e.body, body...)
}

// Put returns the operation that writes an entry. It must run under
// [Journal.GuardOpen], and under [GuardEntry] of the last entry of each of its logs.
func (j Journal) Put(e Entry) clientv3.Op {
	return clientv3.OpPut(e.Key, j.envelope().seal(kindEntry, e.body, j.id))
}

// GuardEntry holds while etcd has an entry.
func GuardEntry(key string) clientv3.Cmp { return present(key) }

// CountEntry returns the operation that finds an entry, which lasts until it is flushed.
func CountEntry(key string) clientv3.Op { return clientv3.OpGet(key, clientv3.WithCountOnly()) }

// logAppend is an entry's append to one log.
type logAppend struct {
	from, to Mark
	body     []byte
}

// close ends the journal, if guards hold, and returns each log's appends. It is
// a delete, so it works in an etcd that is out of space.
func (j Journal) close(ctx context.Context, guards ...clientv3.Cmp) (appends map[placement.Partition][]logAppend, err error) {
	ctx, cancel := context.WithTimeout(ctx, requestTimeout)
	defer cancel()
	response, err := j.etcd.Txn(ctx).If(guards...).Then(clientv3.OpDelete(j.openKey()), clientv3.OpGet(j.prefix(), clientv3.WithPrefix())).Commit()
	if err != nil {
		return nil, err
	}
	if !response.Succeeded {
		return nil, errFlushed
	}
	appends = map[placement.Partition][]logAppend{}
	for _, kv := range response.Responses[1].GetResponseRange().Kvs {
		if err := j.decodeEntry(kv, appends); err != nil {
			return nil, err
		}
	}
	return appends, nil
}

func (j Journal) decodeEntry(kv *mvccpb.KeyValue, into map[placement.Partition][]logAppend) error {
	var id uint64
	body, err := j.envelope().unseal(kv.Key, kv.Value, kindEntry, &id)
	if err != nil {
		return err
	}
	if id != j.id {
		return damaged("%s holds a value that belongs elsewhere", kv.Key)
	}
	for in := varint.NewReader(body); len(in.Rest()) > 0; {
		var p logAppend
		partition := placement.Partition(in.Uint64())
		for _, field := range [...]*uint64{(*uint64)(&p.from.Position), &p.from.Nonce, (*uint64)(&p.to.Position), &p.to.Nonce} {
			*field = in.Uint64()
		}
		p.body = in.Bytes()
		if in.Err() != nil {
			return damaged("%s is cut short", kv.Key)
		}
		into[partition] = append(into[partition], p)
	}
	return nil
}

// chain puts a log's appends in order, and checks that none is missing between them.
func (loan Loan) chain(appends []logAppend) error {
	slices.SortFunc(appends, func(a, b logAppend) int { return cmp.Compare(a.to.Position, b.to.Position) })
	at := loan.From
	for i, p := range appends {
		if p.from != at || p.to.Position <= at.Position {
			break
		}
		if i == len(appends)-1 {
			return nil
		}
		at = p.to
	}
	return damaged("the entry after position %d is missing from %s", at.Position, loan.Journal.prefix())
}

// Flush closes the journal, turns its entries into segments, gives the logs back
// and deletes it. It is safe for anybody, at any time, and may crash at any step.
// If one log's entries have a gap, it gives the others back and keeps the journal.
func (j Journal) Flush(ctx context.Context) error {
	appends, err := j.close(ctx)
	for done := len(appends) == 0; err == nil && !done; {
		done, err = j.tryFlush(ctx, appends)
	}
	return err
}

func (j Journal) tryFlush(ctx context.Context, appends map[placement.Partition][]logAppend) (done bool, err error) {
	ctx, cancel := context.WithTimeout(ctx, requestTimeout)
	defer cancel()
	var logs []Log
	var gets, ops []clientv3.Op
	for _, p := range slices.Sorted(maps.Keys(appends)) {
		l := Open(j.etcd, j.clusterPrefix, p)
		logs, gets = append(logs, l), append(gets, l.GetHead())
	}
	heads, err := j.etcd.Txn(ctx).Then(gets...).Commit()
	if err != nil {
		return false, err
	}
	var guards []clientv3.Cmp
	var damage error
	for i, l := range logs {
		_, loan, err := l.DecodeHead(heads.Responses[i].GetResponseRange().Kvs)
		if err != nil {
			return false, err
		}
		// Another flush has come first, or an operator has deleted the log.
		if loan.Journal.id != j.id {
			continue
		}
		if err := loan.chain(appends[l.partition]); err != nil {
			damage = err
			continue
		}
		guards, ops = append(guards, l.GuardLoan(loan)), append(ops, l.flushOps(appends[l.partition])...)
	}
	if damage == nil {
		ops = append(ops, clientv3.OpDelete(j.prefix(), clientv3.WithPrefix()))
	} else if len(ops) == 0 {
		return true, damage
	}
	response, err := j.etcd.Txn(ctx).If(guards...).Then(ops...).Commit()
	if err != nil || !response.Succeeded {
		return false, err
	}
	return true, damage
}

// flushOps gives the last append a segment of its own: the writer may never have
// heard of it, and must be able to read on from the mark before.
func (l Log) flushOps(appends []logAppend) []clientv3.Op {
	last := appends[len(appends)-1]
	ops := l.Append(last.from, last.to, last.body)
	if len(appends) == 1 {
		return ops
	}
	var body []byte
	for _, p := range appends[:len(appends)-1] {
		body = append(body, p.body...)
	}
	return append(ops, l.putSegment(appends[0].from, last.from, body))
}
