package objects

import (
	"fmt"
	"strings"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/placer/placer/cluster"
	"github.com/placer/placer/internal/rpc"
)

// Recovering refuses what needs a whole directory, while the map says that a recovery is under way.
func Recovering(code codes.Code, what string) error {
	return rpc.WithReason(status.Errorf(code, `%s: etcd has been recovered, and the directory may lack objects; `+
		`mend it with "placerctl fsck --repair --adopt", and then run "placerctl rebalance resume"`, what), rpc.ReasonUnadopted, nil)
}

// errUnadopted refuses what needs a whole directory, while some nodes may have objects that it lacks.
func errUnadopted(what string, members []cluster.Member) error {
	return rpc.WithReason(status.Errorf(codes.FailedPrecondition, "%s, because %s", what, NotAdopted(members)), rpc.ReasonUnadopted, nil)
}

// NotAdopted says which nodes await adoption, and what to do about it.
func NotAdopted(members []cluster.Member) string {
	return fmt.Sprintf(`some nodes' objects have not been adopted since etcd was recovered (%s): `+
		`run "placerctl fsck --repair --adopt", without -n, while they are up, or "placerctl node remove --lost" for those that are gone`, SomeNames(members))
}

// SomeNames lists the first few members.
func SomeNames(members []cluster.Member) string {
	const named = 5
	var names []string
	for _, member := range members[:min(len(members), named)] {
		names = append(names, member.Name)
	}
	if len(members) > named {
		names = append(names, fmt.Sprintf("and %d more", len(members)-named))
	}
	return strings.Join(names, ", ")
}
