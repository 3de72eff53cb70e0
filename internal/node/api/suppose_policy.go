package api

import (
	"fmt"

	"github.com/placer/placer/cluster"
	"github.com/placer/placer/internal/rpc"
	"github.com/placer/placer/placement"
	placerv1 "github.com/placer/placer/proto/placer/v1"
)

// supposePolicy makes a forecast's change of replicas or class. Like the commands that make the
// real change, it gives up imported copies if the replicas are set and not raised.
func supposePolicy(m *cluster.Map, in *placerv1.ForecastRequest) error {
	if in.GetReplicas() > placement.MaxReplicas {
		return rpc.Invalid("replicas must be at most %d, not %d", placement.MaxReplicas, in.GetReplicas())
	}
	if in.GetNamespace() != "" {
		return supposeNamespace(m, in)
	}
	if in.Class != nil {
		return rpc.Invalid("a class is given to a namespace, and none is named")
	}
	if before := m.Replicas(false); in.Replicas != nil {
		m.SetReplicas(int(in.GetReplicas()))
		if m.Replicas(false) <= before {
			m.Trim()
		}
	}
	return nil
}

func supposeNamespace(m *cluster.Map, in *placerv1.ForecastRequest) error {
	namespace, err := placement.ParseNamespace(in.GetNamespace())
	if err != nil {
		return rpc.Invalid("%v", err)
	}
	if err := placement.CheckClass(in.GetClass()); err != nil {
		return rpc.Invalid("%v", err)
	}
	entry, before := m.Namespaces[namespace], m.Policy(namespace, false)
	applySettings(&placerv1.NamespaceSettings{Replicas: in.Replicas, Class: in.Class}, &entry)
	m.SetNamespace(namespace, entry)
	if in.Replicas != nil && m.Policy(namespace, false).Copies <= before.Copies {
		m.TrimNamespace(namespace)
	}
	return nil
}

// classNotes names the new nodes that have no class, in a cluster where that keeps copies off them.
func classNotes(m *cluster.Map, in *placerv1.ForecastRequest) (notes []string) {
	confined := len(m.PolicyClasses()) > 0
	for _, n := range in.GetAdd() {
		if confined && n.GetClass() == "" {
			notes = append(notes, fmt.Sprintf("Node %q is taken to have no class, so it relieves no class that a namespace is confined to.", n.GetName()))
		}
	}
	return notes
}
