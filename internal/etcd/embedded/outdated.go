package embedded

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/server/v3/storage/datadir"
	"go.etcd.io/etcd/server/v3/storage/wal"
	"go.uber.org/zap"
	"go.uber.org/zap/zapcore"
	"google.golang.org/protobuf/proto"

	"github.com/placer/placer/internal/rpc"
)

// A member is outdated if its data dir was restored from an older copy: it lacks
// entries that it has acknowledged, or it has been replaced since. Raft can take
// it back only as a new member.

var errOutdated = errors.New("this node's etcd member has lost entries that it had stored, as when the data dir is restored from an older copy: " +
	"use the latest data dir, or start the node with --replace while the other members run; " +
	"it then fetches the directory anew, and keeps its objects")

// outdatedTimeout is how long a member with data waits for a majority without it.
const outdatedTimeout = rpc.ConnectTimeout

// raftHalt is the logger's panic hook. Raft panics when the leader's heartbeat shows
// that the member is outdated. Then the hook closes the channel, and halts raft instead.
type raftHalt chan struct{}

func (h raftHalt) OnWrite(entry *zapcore.CheckedEntry, _ []zapcore.Field) {
	if !strings.HasPrefix(entry.Message, "tocommit(") {
		panic(entry.Message)
	}
	close(h)
	select {} // returning would commit entries that do not exist
}

// outdatedDir keeps an outdated member's data until its successor has caught up.
func (c Config) outdatedDir() string { return filepath.Join(c.Dir, "member.outdated") }

func (c Config) hasOutdatedData() bool {
	_, err := os.Stat(c.outdatedDir())
	return err == nil
}

// setAsideIfOutdated empties a member that the running majority shows to be outdated.
// One that cannot be judged keeps its data, since the others may need it for a majority.
func (c Config) setAsideIfOutdated(ctx context.Context) error {
	if c.Member == nil || !c.Member.Replace || !c.hasData() {
		return nil
	}
	outdated, err := c.isOutdated(ctx)
	if err != nil {
		c.Log.Debug("cannot tell whether the etcd member is outdated", "error", err)
	}
	if !outdated {
		return nil
	}
	c.Log.Warn("the etcd member's data is outdated, and will be fetched anew", "dir", c.Dir)
	if err := os.RemoveAll(c.outdatedDir()); err != nil {
		return err
	}
	return os.Rename(datadir.ToMemberDir(c.Dir), c.outdatedDir())
}

func (c Config) isOutdated(ctx context.Context) (bool, error) {
	own, lastIndex, err := c.readLogEnd()
	if err != nil {
		return false, err
	}
	roll, err := c.newRollCall()
	if err != nil {
		return false, err
	}
	var endpoints []string
	for name, a := range c.askOthers(ctx, roll) {
		for _, m := range a.stored {
			if m.Name == name {
				endpoints = append(endpoints, m.ClientURLs...)
			}
		}
	}
	ctx, cancel := context.WithTimeout(ctx, outdatedTimeout)
	defer cancel()
	client, err := c.dial(endpoints)
	if err != nil {
		return false, err
	}
	defer func() { _ = client.Close() }() // it reports its own cancelled context
	list, err := client.MemberList(ctx)
	if err != nil || list.Header.GetClusterId() != own.GetClusterID() {
		return false, err
	}
	if !slices.ContainsFunc(list.Members, func(m *etcdserverpb.Member) bool { return m.ID == own.GetNodeID() }) {
		return true, nil
	}
	for _, url := range endpoints {
		acknowledged, askErr := roll.askAcknowledged(ctx, url, own.GetNodeID())
		if acknowledged > lastIndex {
			return true, nil
		}
		err = errors.Join(err, askErr)
	}
	return false, err
}

// readLogEnd returns whose raft log the directory holds, and the index of its last entry.
func (c Config) readLogEnd() (owner *etcdserverpb.Metadata, lastIndex uint64, err error) {
	dir := datadir.ToWALDir(c.Dir)
	snapshots, err := wal.ValidSnapshotEntries(zap.NewNop(), dir)
	if err != nil || len(snapshots) == 0 {
		return nil, 0, errors.Join(fmt.Errorf("the log in %s has no start", dir), err)
	}
	start := snapshots[len(snapshots)-1]
	log, err := wal.OpenForRead(zap.NewNop(), dir, start)
	if err != nil {
		return nil, 0, err
	}
	defer func() { _ = log.Close() }() // it was only read
	metadata, _, entries, err := log.ReadAll()
	if err != nil {
		return nil, 0, err
	}
	owner, lastIndex = new(etcdserverpb.Metadata), start.GetIndex()
	if len(entries) > 0 {
		lastIndex = entries[len(entries)-1].GetIndex()
	}
	return owner, lastIndex, proto.Unmarshal(metadata, owner)
}

// askAcknowledged returns the last entry that a member has told the leader at clientURL
// it has stored. Followers say 0. etcd shows this only among its debug variables.
func (r *rollCall) askAcknowledged(ctx context.Context, clientURL string, member uint64) (uint64, error) {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, clientURL+"/debug/vars", nil)
	if err != nil {
		return 0, err
	}
	response, err := r.client.Do(request)
	if err != nil {
		return 0, err
	}
	defer func() { _ = response.Body.Close() }() // it was only read
	var vars struct {
		Raft struct {
			Progress map[string]struct{ Match uint64 }
		} `json:"raft.status"`
	}
	err = json.NewDecoder(response.Body).Decode(&vars)
	return vars.Raft.Progress[strconv.FormatUint(member, 16)].Match, err
}
