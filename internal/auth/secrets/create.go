package secrets

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"regexp"
	"time"
)

// The folders that [Create] makes, and the files in them.
const (
	NodeDir      = "node"
	AdminDir     = "admin"
	authorityDir = "authority"

	CAFile       = "ca.crt"
	CertFile     = "tls.crt"
	KeyFile      = "tls.key"
	EtcdCAFile   = "etcd-ca.crt"
	EtcdCertFile = "etcd.crt"
	EtcdKeyFile  = "etcd.key"
	KeyringFile  = "keyring"
	TokensFile   = "tokens.yaml"
	TokenFile    = "token"
)

const (
	year          = 365 * 24 * time.Hour
	authorityLife = 20 * year
	// CertificateLife is the longest that Apple's systems accept.
	CertificateLife = 825 * 24 * time.Hour
)

var hostName = regexp.MustCompile(`^(\*\.)?[A-Za-z0-9_]([A-Za-z0-9_.-]{0,251}[A-Za-z0-9])?$`)

// Create makes a new cluster's secrets under dir, which must be empty or new.
// hosts are names and addresses for the nodes' certificate, besides loopback.
func Create(dir string, hosts []string) error {
	if err := checkHosts(hosts); err != nil {
		return err
	}
	if entries, _ := os.ReadDir(dir); len(entries) > 0 {
		return fmt.Errorf("%s is not empty, and secrets are never overwritten", dir)
	}
	for _, folder := range []string{NodeDir, AdminDir, authorityDir} {
		if err := os.MkdirAll(filepath.Join(dir, folder), 0o700); err != nil {
			return err
		}
	}
	// etcd has an authority of its own: a certificate is all that it asks for,
	// and a client's must not open it.
	for _, name := range []string{"ca", "etcd-ca"} {
		template := &x509.Certificate{
			Subject: pkix.Name{CommonName: "placer " + name + " " + rand.Text()[:8]}, NotAfter: time.Now().Add(authorityLife),
			IsCA: true, BasicConstraintsValid: true, MaxPathLenZero: true, KeyUsage: x509.KeyUsageCertSign,
		}
		base := filepath.Join(dir, authorityDir, name)
		if err := issue(template, nil, base+".crt", base+".key"); err != nil {
			return err
		}
	}
	token, err := AddToken(filepath.Join(dir, NodeDir, TokensFile), Grant{Name: "admin", Role: Admin})
	if err != nil {
		return err
	}
	return errors.Join(
		writeSecret(filepath.Join(dir, AdminDir, TokenFile), []byte(token+"\n")),
		writeSecret(filepath.Join(dir, NodeDir, KeyringFile), []byte(NewKey()+"\n")),
		Renew(dir, append(hosts, SharedName, "localhost", "127.0.0.1", "::1")))
}

func checkHosts(hosts []string) error {
	for _, host := range hosts {
		if net.ParseIP(host) == nil && !hostName.MatchString(host) {
			return fmt.Errorf("%q is not a host name or an IP address, without a port", host)
		}
	}
	return nil
}

// Renew issues fresh certificates under dir, for the hosts that they had and for more.
func Renew(dir string, more []string) error {
	if err := checkHosts(more); err != nil {
		return err
	}
	in := func(folder, file string) string { return filepath.Join(dir, folder, file) }
	node := x509.Certificate{
		Subject: pkix.Name{CommonName: "placer"}, NotAfter: time.Now().Add(CertificateLife), KeyUsage: x509.KeyUsageDigitalSignature,
		ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth, x509.ExtKeyUsageClientAuth},
	}
	admin := node
	admin.Subject, admin.ExtKeyUsage = pkix.Name{CommonName: "placer client"}, []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth}
	if old, err := tls.LoadX509KeyPair(in(NodeDir, CertFile), in(NodeDir, KeyFile)); err == nil {
		node.DNSNames, node.IPAddresses = old.Leaf.DNSNames, old.Leaf.IPAddresses
	}
	for _, host := range more {
		switch ip := net.ParseIP(host); {
		case node.VerifyHostname(host) == nil:
		case ip != nil:
			node.IPAddresses = append(node.IPAddresses, ip)
		default:
			node.DNSNames = append(node.DNSNames, host)
		}
	}
	if len(node.DNSNames) == 0 {
		return fmt.Errorf("%s has no certificate to renew", in(NodeDir, ""))
	}
	for _, leaf := range []struct {
		template                         x509.Certificate
		authority, folder, ca, cert, key string
	}{
		{node, "ca", NodeDir, CAFile, CertFile, KeyFile},
		{node, "etcd-ca", NodeDir, EtcdCAFile, EtcdCertFile, EtcdKeyFile},
		{admin, "ca", AdminDir, CAFile, CertFile, KeyFile},
	} {
		authority, err := tls.LoadX509KeyPair(in(authorityDir, leaf.authority+".crt"), in(authorityDir, leaf.authority+".key"))
		if err != nil {
			return fmt.Errorf("reading the authority: %w", err)
		}
		err = errors.Join(
			issue(&leaf.template, &authority, in(leaf.folder, leaf.cert), in(leaf.folder, leaf.key)),
			writePEM(in(leaf.folder, leaf.ca), "CERTIFICATE", authority.Leaf.Raw))
		if err != nil {
			return err
		}
	}
	return nil
}

// issue signs a certificate for a new key, with that key itself if authority is nil.
func issue(template *x509.Certificate, authority *tls.Certificate, certPath, keyPath string) error {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return err
	}
	if authority == nil {
		authority = &tls.Certificate{Leaf: template, PrivateKey: key}
	}
	template.NotBefore = time.Now().Add(-24 * time.Hour) // clocks differ
	cert, err := x509.CreateCertificate(rand.Reader, template, authority.Leaf, key.Public(), authority.PrivateKey)
	if err != nil {
		return err
	}
	private, err := x509.MarshalPKCS8PrivateKey(key)
	if err != nil {
		return err
	}
	return errors.Join(writePEM(keyPath, "PRIVATE KEY", private), writePEM(certPath, "CERTIFICATE", cert))
}

func writePEM(path, kind string, der []byte) error {
	return writeSecret(path, pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der}))
}
