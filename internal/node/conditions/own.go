package conditions

import (
	"errors"
	"slices"
	"strings"

	"github.com/placer/placer/cluster"
	"github.com/placer/placer/internal/each"
)

// Self is what a node knows of itself without asking anybody.
type Self struct {
	Name string
	// Refusal is why the node takes no calls, or nil.
	Refusal     error
	EtcdAnswers bool
	Health      cluster.Health
	// Running counts the nodes that gossip hears, and Sick those of them that are sick. Both include this one.
	Running, Sick int
}

// Conditions returns those that are about the node itself. Most of them also keep it from answering with the cluster's.
func (s Self) Conditions() (l List) {
	refused := errors.Is(s.Refusal, cluster.ErrWrongEtcd)
	if refused {
		l.add(EtcdRefused, s.Name, s.Refusal.Error(), "it takes no calls until that is mended")
	} else if !s.EtcdAnswers {
		l.add(EtcdUnreachable, s.Name, "node "+s.Name+" gets no answer from etcd, so it cannot write", "look at etcd, and at the network between them")
	}
	if s.Refusal != nil && !refused {
		l.add(NotJoined, s.Name, s.Refusal.Error(), "see the node's log")
	}
	if s.Health.Sick() {
		l = append(l, sick(s.Name, s.Health))
	}
	return l
}

// Unready returns why callers should be sent to other nodes, or nil. A trouble that most nodes share is no
// reason, since unlisting them all would not mend it, and would stop the calls that they can still answer.
func (s Self) Unready() error {
	widespread := s.Sick > 1 && 2*s.Sick > s.Running
	l := slices.DeleteFunc(s.Conditions(), func(c Condition) bool { return c.Kind == EtcdUnreachable || c.Kind == NodeSick && widespread })
	if len(l) == 0 {
		return nil
	}
	return errors.New(strings.Join(each.Map(l, Condition.String), "\n"))
}
