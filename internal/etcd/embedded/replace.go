package embedded

import (
	"context"
	"fmt"

	clientv3 "go.etcd.io/etcd/client/v3"
	"go.etcd.io/etcd/server/v3/etcdserver/api/membership"
	"google.golang.org/grpc"

	"github.com/placer/placer/internal/auth/secrets"
	"github.com/placer/placer/internal/etcd"
	"github.com/placer/placer/internal/rpc"
)

const replaceTimeout = 2 * rpc.ConnectTimeout

// replace removes the member that has this one's name, and adds this one under
// a new ID. It may fail or crash at any step, and be run again. Even when it
// succeeds it returns a reason to wait, and the next roll call finds it invited.
func (c Config) replace(ctx context.Context, roll *rollCall, stored []*membership.Member) error {
	ctx, cancel := context.WithTimeout(ctx, replaceTimeout)
	defer cancel()
	name, url := c.Member.Self.Name, c.peerURL(c.Member.Self)
	old, _ := c.split(stored)
	if old != nil && roll.ask(ctx, old.PeerURLs[0]).stored != nil {
		return fmt.Errorf("--replace: the etcd member %s is running at %s; stop it first", name, old.PeerURLs[0])
	}
	var endpoints []string
	for _, m := range stored {
		if m != old {
			endpoints = append(endpoints, m.ClientURLs...)
		}
	}
	unable := func(err error) error {
		return waitFor("replacing the etcd member %s takes a majority of the members, among %v: %w", name, endpoints, err)
	}
	client, err := c.dial(endpoints)
	if err != nil {
		return unable(err)
	}
	defer func() { _ = client.Close() }() // it reports its own cancelled context

	veto, err := c.Member.Veto(ctx, client, c.hasOutdatedData())
	if err != nil {
		return unable(err)
	}
	if veto != nil {
		return veto
	}
	// stored was one member's view, which may be behind. This list is the majority's.
	list, err := client.MemberList(ctx)
	if err != nil {
		return unable(err)
	}
	// etcd takes the new ID from whichever member answers first, so each must know it.
	added := waitFor("the members of etcd have yet to list the new %s", name)
	for _, m := range list.Members {
		switch {
		case m.Name == "" && m.PeerURLs[0] == url:
			return added
		case m.Name == name:
			if _, err := client.MemberRemove(ctx, m.ID); err != nil {
				return unable(err)
			}
		}
	}
	if _, err := client.MemberAdd(ctx, []string{url}); err != nil {
		return unable(err)
	}
	c.Log.Info("replaced the etcd member", "name", name)
	return added
}

func (c Config) dial(endpoints []string) (*clientv3.Client, error) {
	var options []grpc.DialOption
	if c.TLS.Cert != "" {
		tls, err := secrets.WatchTLS(c.TLS, c.Log)
		if err != nil {
			return nil, err
		}
		options = append(options, grpc.WithTransportCredentials(tls.Dialing()))
	}
	return etcd.Dial(etcd.Config{Endpoints: endpoints, Options: options})
}
