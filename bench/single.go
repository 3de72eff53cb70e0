package main

import (
	"context"

	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/placer/placer/client"
	"github.com/placer/placer/internal/cli/loadtest"
	"github.com/placer/placer/internal/test/testcluster"
	"github.com/placer/placer/internal/test/testproc"
)

var singleShape = loadtest.Shape{Batch: 1, Callers: 64}

// singleSuite has 64 callers ask for a key at a time: as one program's
// goroutines, and as 64 programs with a connection each.
func singleSuite(ctx context.Context, b *bench) error {
	return within(ctx, func(s *scope) error {
		weed, err := startSeaweed(s, 3, 1, singleShape.Callers)
		if err != nil {
			return err
		}
		cluster := testproc.Start(s, 3)
		clients, etcds := clientEach(s, cluster, singleShape.Callers), make([]*clientv3.Client, singleShape.Callers)
		for i := range etcds {
			etcds[i] = cluster.Etcd.Dial()
		}
		assign := b.rate("SeaweedFS assign, which records nothing", new(fresh), singleShape, func(ctx context.Context, _, _, _ int) error {
			_, err := weed.assign(ctx)
			return err
		})
		lone := testproc.Start(s, 1)
		loneClients := clientEach(s, lone, singleShape.Callers)
		var ours, theirs, alone fresh
		for _, sharing := range []struct {
			name    string
			clients int
		}{{"one client", 1}, {"a client each", singleShape.Callers}} {
			c := comparison{title: "Durable placements, a key a call, 64 callers with " + sharing.name, unit: "keys/s", higherIsBetter: true, rounds: 11, warmUp: true}
			c.contenders = []contender{
				b.rate("placer", &ours, singleShape, place(clients[:sharing.clients]...)),
				b.rate("a txn per object", &theirs, singleShape, putKeys(etcds[:sharing.clients]...)),
				assign,
				b.rate("placer, with one node for three", &alone, singleShape, place(loneClients[:sharing.clients]...)),
			}
			if err := b.compare(ctx, c); err != nil {
				return err
			}
		}
		return nil
	})
}

// clientEach stands for separate programs, which are spread over the nodes.
func clientEach(s *scope, cluster *testproc.Cluster, callers int) (clients []*client.Client) {
	for i := range callers {
		clients = append(clients, testcluster.Dial(s, cluster.Addrs()[i%len(cluster.Nodes)]))
	}
	return clients
}
