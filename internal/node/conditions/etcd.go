package conditions

import (
	"cmp"
	"fmt"
	"strings"

	"github.com/placer/placer/internal/etcd"
	placerv1 "github.com/placer/placer/proto/placer/v1"
)

func (l *List) findInEtcd(f Facts) {
	etcd := f.Status.GetEtcd()
	if etcd.GetAnswering() < etcd.GetMembers() {
		l.add(EtcdMemberDown, "", fmt.Sprintf("only %d of etcd's %d members answer", etcd.GetAnswering(), etcd.GetMembers()),
			"bring back "+cmp.Or(strings.Join(f.Etcd.Silent, " and "), "the others")+", since everything stops once half are gone")
	}
	l.findInEtcdsUpkeep(f.Etcd)
	if f.EtcdSpace != nil {
		kind := EtcdFilling
		if f.EtcdFull {
			kind = EtcdFull
		}
		problem, next, _ := strings.Cut(f.EtcdSpace.Error(), ": ")
		l.add(kind, "", problem, next)
	}
	if holders := f.namesOf((*placerv1.Node).GetEtcdMember); len(holders) == 1 && etcd.GetMembers() <= 1 && len(f.Status.GetNodes()) > 1 {
		l.add(OneEtcd, holders[0], "node "+holders[0]+" holds the only etcd, so the cluster stops without it, and the records are lost with its disk",
			"take snapshots of etcd, or run three members with --etcd-peers")
	}
}

func (l *List) findInEtcdsUpkeep(health etcd.Health) {
	if health.History.Growing {
		l.add(EtcdHistory, "", health.History.Problem(), etcd.CompactAdvice)
	}
	if health.SizeHidden {
		l.add(EtcdSizeHidden, "", "etcd tells its size only to its root user, so placer cannot stop new records before its quota",
			"watch its size yourself, or upgrade it to the latest patch release")
	}
}
