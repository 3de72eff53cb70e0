package etcd_test

import (
	"testing"

	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/placer/placer/internal/test/etcdtest"
)

// The client of etcdtest fails the test if a request leaves it that needs no quorum.
func TestATxnOfComparesAloneAsksAQuorum(t *testing.T) {
	client := etcdtest.Start(t, 0)
	for operator, holds := range map[string]bool{"=": true, ">": false} {
		response, err := client.Txn(t.Context()).If(clientv3.Compare(clientv3.CreateRevision("absent"), operator, 0)).Commit()
		if err != nil || response.Succeeded != holds {
			t.Errorf("the compare %s gave %v, %v", operator, response, err)
		}
	}
}
