package ctl

import (
	"regexp"
	"strings"
)

// relayed finds a node's own failure to connect, to another node or to etcd. The command did reach the cluster then.
var relayed = regexp.MustCompile(`\b(node \S+:|etcd:?) .*Error while dialing`)

// advice says what to do about the failures of a first try. gRPC passes on the
// cause of a failed connection only as text.
func advice(message string) string {
	if relayed.MatchString(message) {
		return "\n'placerctl status' says what is wrong with the cluster, and what to do."
	}
	for _, known := range []struct{ cause, remedy string }{
		{"looked like an HTTP/1.1 header", "That is an HTTP port. Give --addr the node's --listen address, by default port 7400."},
		{"does not look like a TLS handshake", "That node has no TLS. Leave out --tls and the credentials, also in PLACER_ variables."},
		{"error reading server preface", "If the cluster has secrets, give --credentials their admin folder, or --tls-ca with your token."},
		{"certificate signed by unknown authority", "Give --tls-ca the cluster's ca.crt."},
		{"Error while dialing", "Name running nodes with --addr or PLACER_ADDR, or start a local cluster with 'placer dev'."},
		{"needs a token", "Give --credentials or --token-file, or set PLACER_TOKEN."},
		{"either managed or external", "Choose another namespace with -n."},
		{"no such file: ", "'placerctl file ls' lists the files of the namespace."},
	} {
		if strings.Contains(message, known.cause) {
			return "\n" + known.remedy
		}
	}
	return ""
}
