package node

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	"google.golang.org/grpc"

	"github.com/placer/placer/internal/etcd"
	"github.com/placer/placer/internal/etcd/embedded"
)

func (n *Node) connectEtcd(ctx context.Context) (err error) {
	c := n.config
	endpoints := c.Etcd
	if len(c.EtcdPeers) > 0 {
		endpoints = []string{n.prepareMember()}
	} else if len(endpoints) == 0 {
		server, err := n.embedEtcd(ctx)
		if err != nil {
			return err
		}
		endpoints = []string{server.URL()}
	}
	config := etcd.Config{Endpoints: endpoints, User: c.Security.EtcdUser, Password: n.credentials.etcdPassword, Others: n.otherMembers, Log: c.Log}
	switch plain := slices.ContainsFunc(endpoints, func(url string) bool { return strings.HasPrefix(url, "http://") }); {
	case plain && n.credentials.etcdTLS != nil && c.Security.Dir == "":
		return errors.New("--etcd-ca and --etcd-cert have no effect on an http:// etcd; use https://, or give all three files for an embedded one")
	case !plain && n.credentials.etcdTLS != nil:
		config.Options = []grpc.DialOption{grpc.WithTransportCredentials(n.credentials.etcdTLS.Dialing())}
	}
	if n.etcd, err = etcd.Dial(config); err != nil {
		return fmt.Errorf("--etcd: %w", err)
	}
	n.onStop(func() { _ = n.etcd.Close() }) // it reports its own cancelled context
	return nil
}

// etcdRoom returns how much of the data dir's disk an etcd may still need.
func (n *Node) etcdRoom() uint64 {
	if server := cmp.Or(n.ownEtcd.Load(), n.config.EtcdOnDisk); server != nil {
		return server.KeepFree()
	}
	return 0
}

func (c Config) embedded() embedded.Config {
	addr, _ := resolve(c.EtcdListen) // checked already
	config := embedded.Config{Dir: filepath.Join(c.DataDir, "etcd"), Listen: addr.String(), Quota: c.EtcdQuota, Log: c.Log}
	if c.Security.securesEtcd() {
		config.TLS = c.Security.EtcdTLS
	}
	return config
}

func (n *Node) embedEtcd(ctx context.Context) (*embedded.Etcd, error) {
	c, config := n.config, n.config.embedded()
	server, err := embedded.Start(ctx, config)
	if errors.Is(err, syscall.EADDRINUSE) {
		return nil, fmt.Errorf("%w; to join the etcd that is there, pass --etcd %s://%s", err, config.Scheme(), c.EtcdListen)
	}
	if err == nil {
		n.ownEtcd.Store(server)
		n.onStop(server.Close)
	}
	return server, err
}

// startCompactor returns nil if the etcd is embedded.
func (n *Node) startCompactor() *etcd.Compactor {
	c, registry := n.config, n.backend.Registry
	if len(c.Etcd) == 0 {
		return nil
	}
	compactor := &etcd.Compactor{Client: n.etcd, Key: registry.Prefix(), KeepHistory: c.EtcdKeepHistory, Refusal: registry.Refusal, Log: c.Log}
	n.onStop(background(compactor.Run))
	return compactor
}
