package etcd

import (
	"context"

	clientv3 "go.etcd.io/etcd/client/v3"
)

// strangersKeys are all the keys that are not placer's. To etcd, a range that ends at "\x00" has no end.
var strangersKeys = []struct{ from, to string }{{"\x00", Prefix}, {clientv3.GetPrefixRangeEnd(Prefix), "\x00"}}

// strangerWatch notices other programs whose keys come and go between two looks.
type strangerWatch struct {
	watcher clientv3.Watcher
	events  []clientv3.WatchChan
}

// watchStrangers has a stream of its own, and so a fresh login.
func watchStrangers(ctx context.Context, client *clientv3.Client, after int64) *strangerWatch {
	w := &strangerWatch{watcher: clientv3.NewWatcher(client)}
	for _, keys := range strangersKeys {
		w.events = append(w.events, w.watcher.Watch(ctx, keys.from, clientv3.WithRange(keys.to), clientv3.WithRev(after+1)))
	}
	return w
}

// news does not wait. A watch that is broken may have missed a write.
func (w *strangerWatch) news() (wrote, broken bool) {
	for _, events := range w.events {
		select {
		case response := <-events:
			wrote, broken = wrote || len(response.Events) > 0, true
		default:
		}
	}
	return wrote, broken
}
