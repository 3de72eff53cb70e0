package etcd

import (
	"context"
	"sync"

	clientv3 "go.etcd.io/etcd/client/v3"
	"google.golang.org/grpc"
)

// statusLinks keeps a connection to each member that is asked for its status.
// etcd's client would dial, and shake hands, for every question.
type statusLinks struct {
	clientv3.Maintenance
	client *clientv3.Client

	mu    sync.Mutex
	links map[string]*grpc.ClientConn
}

// Status gives up a connection that fails, since its member may be gone for good.
func (s *statusLinks) Status(ctx context.Context, endpoint string) (*clientv3.StatusResponse, error) {
	conn, err := s.linkTo(endpoint)
	if err != nil {
		return nil, err
	}
	status, err := clientv3.NewMaintenanceFromMaintenanceClient(clientv3.RetryMaintenanceClient(s.client, conn), s.client).Status(ctx, endpoint)
	if err != nil {
		s.closeWhere(func(other *grpc.ClientConn) bool { return other == conn })
	}
	return status, err
}

func (s *statusLinks) linkTo(endpoint string) (*grpc.ClientConn, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if conn := s.links[endpoint]; conn != nil {
		return conn, nil
	}
	conn, err := s.client.Dial(endpoint) // it does not wait for the member
	if err == nil {
		s.links[endpoint] = conn
	}
	return conn, err
}

func (s *statusLinks) close() { s.closeWhere(func(*grpc.ClientConn) bool { return true }) }

func (s *statusLinks) closeWhere(match func(*grpc.ClientConn) bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for endpoint, conn := range s.links {
		if match(conn) {
			_ = conn.Close() // it fails only if it is closed already
			delete(s.links, endpoint)
		}
	}
}
