package node

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	clientv3 "go.etcd.io/etcd/client/v3"
	"go.uber.org/zap"
	"google.golang.org/grpc"

	"github.com/placer/placer/internal/directory/router"
	"github.com/placer/placer/internal/etcd/embedded"
)

func (n *Node) connectEtcd(ctx context.Context) (err error) {
	c := n.config
	endpoints := c.Etcd
	if len(c.EtcdPeers) > 0 {
		endpoints = []string{n.prepareMember()}
	} else if len(endpoints) == 0 {
		etcd, err := n.embedEtcd(ctx)
		if err != nil {
			return err
		}
		endpoints = []string{etcd.URL()}
	}
	config := clientv3.Config{
		Endpoints: endpoints, Logger: zap.NewNop(), DialOptions: []grpc.DialOption{router.QuickReconnect(), grpc.WithNoProxy(), grpc.WithChainUnaryInterceptor(repeatReads)},
		DialKeepAliveTime: keepaliveTime, DialKeepAliveTimeout: keepaliveTime / 2,
	}
	switch plain := slices.ContainsFunc(endpoints, func(url string) bool { return strings.HasPrefix(url, "http://") }); {
	case plain && n.credentials.etcdTLS != nil && c.Security.Dir == "":
		return errors.New("--etcd-ca and --etcd-cert have no effect on an http:// etcd; use https://, or give all three files for an embedded one")
	case !plain && n.credentials.etcdTLS != nil:
		config.DialOptions = append(config.DialOptions, grpc.WithTransportCredentials(n.credentials.etcdTLS.Dialing()))
	}
	// Given a user, New would wait for etcd. Given a token that etcd refuses, the
	// client logs in on its first call instead.
	if c.Security.EtcdUser != "" {
		config.Token = "none"
	}
	if n.etcd, err = clientv3.New(config); err != nil {
		return fmt.Errorf("--etcd: %w", err)
	}
	n.etcd.Token, n.etcd.Username, n.etcd.Password = "", c.Security.EtcdUser, n.credentials.etcdPassword
	n.onStop(func() { _ = n.etcd.Close() }) // it reports its own cancelled context
	links := newStatusLinks(n.etcd)
	n.etcd.Maintenance = links
	n.onStop(links.close)
	return nil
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
	etcd, err := embedded.Start(ctx, config)
	if errors.Is(err, syscall.EADDRINUSE) {
		return nil, fmt.Errorf("%w; to join the etcd that is there, pass --etcd %s://%s", err, config.Scheme(), c.EtcdListen)
	}
	if err == nil {
		n.onStop(etcd.Close)
	}
	return etcd, err
}
