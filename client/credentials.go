package client

import (
	"cmp"
	"crypto/tls"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"
)

// WithTLS encrypts the connections. The certificates of "placer secrets init"
// are valid for the ServerName "placer.internal" at any address.
func WithTLS(config *tls.Config) Option {
	return func(o *options) {
		o.dial = append(o.dial, grpc.WithTransportCredentials(credentials.NewTLS(config)))
		o.tls = cmp.Or(config.Clone(), new(tls.Config))
	}
}

// WithToken sends a token with every call. Without [WithTLS] it travels in the clear.
func WithToken(token string) Option { return func(o *options) { o.token = bearerToken(token) } }

type bearerToken string

func (b bearerToken) check() error {
	for _, c := range []byte(b) {
		if c <= ' ' || c > '~' {
			return invalid("a token is printable ASCII without spaces, and this one is not")
		}
	}
	return nil
}
