package main

import (
	"net"
	"strings"

	"github.com/spf13/pflag"

	"github.com/placer/placer/internal/cli/exit"
	"github.com/placer/placer/internal/node"
)

// setDisk makes the node one of several on its machine, if --disk is given.
func setDisk(flags *pflag.FlagSet, disk string, config *node.Config) error {
	if !flags.Changed("disk") {
		return nil
	}
	if disk == "" {
		return exit.Usagef("--disk may not be empty: give the disk a name, such as disk1")
	}
	config.Name += "-" + disk
	config.OneOfMany = true
	// A port that the operator has named never moves.
	config.AutoPorts = node.AutoPorts{Listen: !flags.Changed("listen"), Gossip: !flags.Changed("gossip"), HTTP: !flags.Changed("http")}
	return nil
}

// setAutoPorts turns each HOST:auto into the default port, from which the node may move.
func setAutoPorts(config *node.Config) {
	set := func(addr *string, auto *bool, defaultAddr string) {
		if host, found := strings.CutSuffix(*addr, ":auto"); found {
			_, port, _ := net.SplitHostPort(defaultAddr)
			*addr, *auto = host+":"+port, true
		}
	}
	set(&config.Listen, &config.AutoPorts.Listen, defaultListen)
	set(&config.Gossip, &config.AutoPorts.Gossip, defaultGossip)
	set(&config.HTTP, &config.AutoPorts.HTTP, defaultHTTP)
}
