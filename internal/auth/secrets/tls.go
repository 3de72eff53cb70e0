package secrets

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"log/slog"
	"net"
	"sync"

	"google.golang.org/grpc/credentials"
)

// SharedName is accepted in a server's certificate in place of its address,
// since nodes move. No public authority may issue a name under .internal.
const SharedName = "placer.internal"

// TLSFiles names PEM files. Any may be empty, but Cert and Key go together.
type TLSFiles struct{ CA, Cert, Key string }

// TLS is one party's certificate, and the authority that it trusts.
type TLS struct {
	own   *Watched[*tls.Certificate]
	roots *Watched[*x509.CertPool]

	log *slog.Logger
	// complaints has the last failed handshake's error, by host.
	complaints sync.Map
}

// WatchTLS reads the files. Without a CA, the system's roots are trusted.
func WatchTLS(files TLSFiles, log *slog.Logger) (t *TLS, err error) {
	if (files.Cert == "") != (files.Key == "") {
		return nil, errors.New("a certificate and its key must be given together")
	}
	t = &TLS{log: log}
	if files.Cert != "" {
		t.own, err = watch(log, func(contents [][]byte) (*tls.Certificate, error) {
			pair, err := tls.X509KeyPair(contents[0], contents[1])
			return &pair, err
		}, files.Cert, files.Key)
	}
	if files.CA != "" && err == nil {
		t.roots, err = watch(log, func(contents [][]byte) (*x509.CertPool, error) {
			if pool := x509.NewCertPool(); pool.AppendCertsFromPEM(contents[0]) {
				return pool, nil
			}
			return nil, errors.New("it holds no PEM certificate")
		}, files.CA)
	}
	return t, err
}

func (t *TLS) pool() *x509.CertPool {
	if t.roots == nil {
		return nil
	}
	return t.roots.Get()
}

// Server returns a server's configuration. If it has a CA, it verifies a
// client's certificate but does not demand one: the call is refused later, with
// a reason, and probes still pass.
func (t *TLS) Server(protocols ...string) *tls.Config {
	return &tls.Config{MinVersion: tls.VersionTLS12, NextProtos: protocols, GetConfigForClient: func(*tls.ClientHelloInfo) (*tls.Config, error) {
		config := &tls.Config{MinVersion: tls.VersionTLS12, NextProtos: protocols, Certificates: []tls.Certificate{*t.own.Get()}}
		config.ClientCAs = t.pool()
		if config.ClientCAs != nil {
			config.ClientAuth = tls.VerifyClientCertIfGiven
		}
		return config, nil
	}}
}

// Client returns the configuration for one connection to host.
func (t *TLS) Client(host string) *tls.Config {
	return &tls.Config{
		MinVersion: tls.VersionTLS12, ServerName: host,
		// The standard check knows one name only. VerifyConnection does all of it, for two.
		InsecureSkipVerify: true,
		VerifyConnection:   func(state tls.ConnectionState) error { return t.verifyServer(state.PeerCertificates, host) },
		GetClientCertificate: func(request *tls.CertificateRequestInfo) (*tls.Certificate, error) {
			if t.own != nil {
				if own := t.own.Get(); request.SupportsCertificate(own) == nil {
					return own, nil
				}
			}
			return new(tls.Certificate), nil
		},
	}
}

func (t *TLS) verifyServer(chain []*x509.Certificate, host string) error {
	if len(chain) == 0 {
		return errors.New("the server has no certificate")
	}
	options := x509.VerifyOptions{Roots: t.pool(), Intermediates: x509.NewCertPool()}
	for _, intermediate := range chain[1:] {
		options.Intermediates.AddCert(intermediate)
	}
	if _, err := chain[0].Verify(options); err != nil {
		return err
	}
	if chain[0].VerifyHostname(SharedName) == nil {
		return nil
	}
	return chain[0].VerifyHostname(host)
}

// Dialing returns gRPC credentials that use [TLS.Client] for each connection.
func (t *TLS) Dialing() credentials.TransportCredentials { return dialing{credentials.NewTLS(nil), t} }

type dialing struct {
	credentials.TransportCredentials
	tls *TLS
}

func (d dialing) Clone() credentials.TransportCredentials { return d }

func (d dialing) ClientHandshake(ctx context.Context, authority string, conn net.Conn) (net.Conn, credentials.AuthInfo, error) {
	host, _, err := net.SplitHostPort(authority)
	if err != nil {
		host = authority
	}
	secured, info, err := credentials.NewTLS(d.tls.Client(host)).ClientHandshake(ctx, authority, conn)
	// etcd's client waits for a connection, and would report no more than a time-out.
	var broken *net.OpError
	if err != nil && ctx.Err() == nil && !errors.As(err, &broken) {
		if last, _ := d.tls.complaints.Swap(authority, err.Error()); last != err.Error() {
			d.tls.log.Error("TLS handshake failed", "with", authority, "error", err)
		}
	}
	return secured, info, err
}
