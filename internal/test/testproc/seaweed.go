//go:build unix

package testproc

import (
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"net/http"
	"os/exec"
	"testing"

	"github.com/placer/placer/internal/test/await"
)

// StartSeaweed starts SeaweedFS, a peer in benchmarks, from the program weed. It
// returns the master's address once all volume servers have joined.
func StartSeaweed(t testing.TB, weed string, servers, replicas int) string {
	t.Helper()
	spawn := func(args ...string) (addr, grpcPort string) {
		addr = FreeAddr(t)
		_, port, _ := net.SplitHostPort(addr)
		_, grpcPort, _ = net.SplitHostPort(FreeAddr(t))
		Spawn(t, "weed "+args[0], exec.Command(weed, append(args, "-ip=127.0.0.1", "-ip.bind=127.0.0.1", "-port="+port, "-port.grpc="+grpcPort)...))
		return addr, grpcPort
	}
	master, grpcPort := spawn("master", "-mdir="+t.TempDir(), "-telemetry=false", "-peers=none", "-volumeSizeLimitMB=1024", fmt.Sprint("-defaultReplication=00", replicas-1))
	for range servers {
		spawn("volume", "-dir="+t.TempDir(), "-max=16", "-master="+master+"."+grpcPort)
	}
	client := http.Client{Transport: &http.Transport{DisableKeepAlives: true}}
	await.Until(t, func() error {
		response, err := client.Get("http://" + master + "/dir/status")
		if err != nil {
			return err
		}
		var status struct {
			Topology struct {
				DataCenters []struct{ Racks []struct{ DataNodes []any } }
			}
		}
		err = errors.Join(json.NewDecoder(response.Body).Decode(&status), response.Body.Close())
		if centres := status.Topology.DataCenters; len(centres) == 0 || len(centres[0].Racks) == 0 || len(centres[0].Racks[0].DataNodes) < servers {
			return errors.Join(errors.New("the volume servers have not all joined"), err)
		}
		return nil
	})
	return master
}
