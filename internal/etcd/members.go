package etcd

import (
	"context"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"
	"google.golang.org/grpc"
)

// members keeps a connection to each of etcd's members, and sends a client's calls to one of them.
// etcd's client would take them in turn, though a member that is frozen or cut off stays connected.
//
// It does nothing while calls are quick. A late call makes it look for a better member (probe.go),
// and for a leader that holds up the rest (leader.go).
type members struct {
	clientv3.Maintenance
	client *clientv3.Client
	others func() []string
	log    *slog.Logger

	route atomic.Pointer[route]
	// A late call signals both of these.
	doubtMember, doubtLeader chan struct{}
	// These belong to chooseMember, and strikes to checkLeader.
	moved   time.Time
	margin  time.Duration
	strikes []strike

	mu    sync.Mutex
	links map[string]*link
}

// link is the connection to one member. It is opened by its first call.
type link struct {
	url  string
	conn *grpc.ClientConn
}

func newMembers(others func() []string, log *slog.Logger) *members {
	return &members{others: others, log: log, doubtMember: make(chan struct{}, 1), doubtLeader: make(chan struct{}, 1), links: map[string]*link{}}
}

// start takes over the client's calls, until it is closed. The client's own connection is never opened.
func (m *members) start(client *clientv3.Client) error {
	m.client, m.Maintenance, client.Maintenance = client, client.Maintenance, m
	ctx := client.Ctx() // closing the client ends it
	context.AfterFunc(ctx, m.close)
	first, err := m.linkTo(client.Endpoints()[0])
	if err != nil {
		return err
	}
	m.route.Store(newRoute(ctx, first, 0))
	go onSignal(ctx, m.doubtMember, m.chooseMember)
	go onSignal(ctx, m.doubtLeader, m.checkLeader)
	return nil
}

func onSignal(ctx context.Context, signal <-chan struct{}, work func(context.Context)) {
	for {
		select {
		case <-signal:
			work(ctx)
		case <-ctx.Done():
			return
		}
	}
}

func (m *members) doubt() {
	for _, signal := range [...]chan struct{}{m.doubtMember, m.doubtLeader} {
		select {
		case signal <- struct{}{}:
		default:
		}
	}
}

// all returns the members that calls may go to.
func (m *members) all() (links []*link) {
	urls := m.client.Endpoints()
	if m.others != nil {
		urls = append(urls, m.others()...)
	}
	for _, url := range urls {
		if l, err := m.linkTo(url); err == nil && !slices.Contains(links, l) {
			links = append(links, l)
		}
	}
	return links
}

func (m *members) linkTo(url string) (*link, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if err := m.client.Ctx().Err(); err != nil {
		return nil, err
	}
	if m.links[url] == nil {
		conn, err := m.client.Dial(url) // it does not wait for the member
		if err != nil {
			return nil, err
		}
		m.links[url] = &link{url, conn}
	}
	return m.links[url], nil
}

// Status uses the member's link. etcd's client would dial, and shake hands, for every question.
func (m *members) Status(ctx context.Context, url string) (*clientv3.StatusResponse, error) {
	l, err := m.linkTo(url)
	if err != nil {
		return nil, err
	}
	return clientv3.NewMaintenanceFromMaintenanceClient(clientv3.RetryMaintenanceClient(m.client, l.conn), m.client).Status(ctx, url)
}

// close ends the links. Until then, gRPC stops dialling one that has had no call for half an hour.
func (m *members) close() {
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, l := range m.links {
		_ = l.conn.Close() // it fails only if it is closed already
	}
}
