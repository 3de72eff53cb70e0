// Package auth decides who may make each call, over gRPC and HTTP alike.
package auth

import (
	"context"
	"crypto/tls"
	"encoding/base64"
	"slices"
	"strings"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/placer/placer/internal/auth/secrets"
	"github.com/placer/placer/placement"
)

// Guard holds a node's rules of entry. The zero Guard lets everybody do everything.
type Guard struct {
	// Tokens is nil if callers need none, and Keyring if nodes need no credential.
	Tokens  *secrets.Watched[secrets.Tokens]
	Keyring *secrets.Watched[secrets.Keyring]
	// MutualTLS asks every caller for a certificate as well.
	MutualTLS bool
}

// Need is the permission that a call requires. No token has the zero Need.
type Need struct {
	Role secrets.Role
	// Namespace is the only one that the call touches.
	Namespace placement.Namespace
	// Everywhere marks a call that reaches into all namespaces, or changes the cluster.
	Everywhere bool
	// Filtered marks a call that names no namespace, and whose handler keeps to those of [Guard.Readable].
	Filtered bool
}

// caller is what came with a call.
type caller struct {
	authorization string
	connection    *tls.ConnectionState
}

// token also takes basic authentication, where it is the password and the user is ignored.
func (c caller) token() string {
	scheme, value, _ := strings.Cut(c.authorization, " ")
	value = strings.TrimSpace(value)
	switch strings.ToLower(scheme) {
	case "bearer":
		return value
	case "basic":
		pair, _ := base64.StdEncoding.DecodeString(value) // what does not decode is no token
		_, password, _ := strings.Cut(string(pair), ":")
		return password
	default:
		return ""
	}
}

func (g *Guard) checkCertificate(c caller) error {
	if g.MutualTLS && (c.connection == nil || len(c.connection.VerifiedChains) == 0) {
		return status.Error(codes.Unauthenticated, "this node needs a client certificate from its own authority")
	}
	return nil
}

func (g *Guard) check(c caller, need Need) error {
	if err := g.checkCertificate(c); err != nil || g.Tokens == nil {
		return err
	}
	token := c.token()
	if token == "" {
		return status.Error(codes.Unauthenticated, "this node needs a token")
	}
	switch grant := g.Tokens.Get().Find(token); {
	case grant == nil:
		return status.Error(codes.Unauthenticated, "this node does not know the token")
	case !grant.Role.Includes(need.Role):
		return status.Errorf(codes.PermissionDenied, "token %q has the role %s, and this needs %s", grant.Name, grant.Role, need.Role)
	case grant.Namespaces == nil:
		return nil
	case need.Everywhere:
		return status.Errorf(codes.PermissionDenied, "token %q is limited to some namespaces, and this concerns them all", grant.Name)
	case need.Namespace != "" && !slices.Contains(grant.Namespaces, need.Namespace):
		return status.Errorf(codes.PermissionDenied, "token %q is not for namespace %.130q", grant.Name, need.Namespace)
	default:
		return nil
	}
}

// Check returns why the caller of a gRPC call, or of [WithRequest], does not meet a need.
func (g *Guard) Check(ctx context.Context, need Need) error { return g.check(callerOf(ctx), need) }

// Readable returns the namespaces that a caller may read, or else that it may read all.
func (g *Guard) Readable(ctx context.Context) (namespaces []placement.Namespace, all bool) {
	c := callerOf(ctx)
	if g.check(c, read) != nil {
		return nil, false
	}
	if g.Tokens == nil {
		return nil, true
	}
	grant := g.Tokens.Get().Find(c.token())
	if grant == nil { // it has just been revoked
		return nil, false
	}
	return slices.Clone(grant.Namespaces), grant.Namespaces == nil
}
