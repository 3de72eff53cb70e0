//go:build unix

package e2e

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"os/exec"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/placer/placer/client"
	"github.com/placer/placer/internal/server"
	"github.com/placer/placer/internal/testcluster"
	"github.com/placer/placer/internal/testproc"
)

const (
	blobBytes   = 64 << 10
	blobCallers = 16
	blobServers = 3
	// The two systems take turns, so that a change in the machine's load hits both.
	blobRounds   = 3
	blobsInRound = 1000
)

// blobStore is a system under comparison. It takes one object a call.
type blobStore interface {
	put(n int, data []byte) error
	get(n int, into []byte) error
}

// BenchmarkBesideSeaweedFS writes 64 KiB objects, synced, and reads them in random order.
func BenchmarkBesideSeaweedFS(b *testing.B) {
	weed, err := exec.LookPath("weed")
	if err != nil {
		b.Skip("SeaweedFS is not installed: there is no weed on the PATH")
	}
	for _, replicas := range []int{1, 2} {
		b.Run(fmt.Sprint("replicas=", replicas), func(b *testing.B) {
			c := testproc.Start(b, blobServers, "--replicas", fmt.Sprint(replicas))
			stores := []blobStore{placerBlobs{b, c.Client()}, startSeaweed(b, weed, replicas)}
			var writes, reads [2]float64
			for round := range blobRounds + 1 {
				for i, s := range stores {
					w, r := exercise(b, s, round*blobsInRound)
					if round > 0 { // the first warms up
						writes[i], reads[i] = writes[i]+w/blobRounds, reads[i]+r/blobRounds
					}
				}
			}
			for unit, value := range map[string]float64{
				"placer-writes/s": writes[0], "weed-writes/s": writes[1], "write-ratio": writes[0] / writes[1],
				"placer-reads/s": reads[0], "weed-reads/s": reads[1], "read-ratio": reads[0] / reads[1], "ns/op": 0,
			} {
				b.ReportMetric(value, unit)
			}
		})
	}
}

// BenchmarkObjects is the same load in one process, for a profile.
func BenchmarkObjects(b *testing.B) {
	s := placerBlobs{b, testcluster.Start(b, blobServers, server.Config{}).Client()}
	var writes, reads, rounds float64
	for ; b.Loop(); rounds++ {
		w, r := exercise(b, s, int(rounds)*blobsInRound)
		writes, reads = writes+w, reads+r
	}
	b.ReportMetric(writes/rounds, "writes/s")
	b.ReportMetric(reads/rounds, "reads/s")
}

func exercise(b *testing.B, s blobStore, first int) (writes, reads float64) {
	noise, err := io.ReadAll(noiseFor("blobs", int64(blobBytes+first+blobsInRound)))
	if err != nil {
		b.Fatal(err)
	}
	order := rand.New(rand.NewPCG(1, 2)).Perm(blobsInRound)
	each := func(calls int, call func(n int, buffer []byte) error) float64 {
		return perSecond(calls, func() {
			var next atomic.Int64
			var group errgroup.Group
			for range blobCallers {
				group.Go(func() (err error) {
					buffer := make([]byte, blobBytes)
					for i := next.Add(1) - 1; i < int64(calls) && err == nil; i = next.Add(1) - 1 {
						err = call(first+order[i%blobsInRound], buffer)
					}
					return err
				})
			}
			if err := group.Wait(); err != nil {
				b.Fatal(err)
			}
		})
	}
	writes = each(blobsInRound, func(n int, _ []byte) error { return s.put(n, noise[n:][:blobBytes]) })
	reads = each(2*blobsInRound, func(n int, buffer []byte) error {
		err := s.get(n, buffer)
		if err == nil && !bytes.Equal(buffer, noise[n:][:blobBytes]) {
			err = errors.New("an object came back with other bytes")
		}
		return err
	})
	return writes, reads
}

type placerBlobs struct {
	b *testing.B
	*client.Client
}

func (p placerBlobs) put(n int, data []byte) error {
	_, err := p.Put(p.b.Context(), "blobs", fmt.Sprint(n), bytes.NewReader(data), client.PutOptions{Size: blobBytes})
	return err
}

func (p placerBlobs) get(n int, into []byte) error {
	r, err := p.Get(p.b.Context(), "blobs", fmt.Sprint(n), client.GetOptions{})
	if err != nil {
		return err
	}
	_, err = io.ReadFull(r, into)
	return errors.Join(err, r.Close())
}

// seaweed is used at its fastest: no filer, so no keys. The caller remembers
// each object's URL, and reads straight from its volume server.
type seaweed struct {
	http   *http.Client
	master string
	urls   []string
}

func startSeaweed(b *testing.B, weed string, replicas int) *seaweed {
	s := &seaweed{
		http:   &http.Client{Transport: &http.Transport{MaxIdleConnsPerHost: blobCallers, DisableCompression: true}},
		master: testproc.StartSeaweed(b, weed, blobServers, replicas), urls: make([]string, (blobRounds+1)*blobsInRound),
	}
	started := time.Now()
	testcluster.Eventually(b, func() error {
		if time.Since(started) < 20*time.Second {
			return errors.New("the master may refuse for its first 15 s, even after it has answered")
		}
		return s.put(0, []byte("ready?"))
	})
	return s
}

func (s *seaweed) call(method, url string, body []byte, read func(io.Reader) error) error {
	request, err := http.NewRequest(method, url, bytes.NewReader(body))
	if err != nil {
		return err
	}
	// A type that it does not try to compress.
	request.Header.Set("Content-Type", "image/jpeg")
	response, err := s.http.Do(request)
	if err != nil {
		return err
	}
	if response.StatusCode >= 300 {
		err = fmt.Errorf("%s %s: %s", method, url, response.Status)
	} else if read != nil {
		err = read(response.Body)
	}
	_, drainErr := io.Copy(io.Discard, response.Body)
	return errors.Join(err, drainErr, response.Body.Close())
}

func (s *seaweed) put(n int, data []byte) error {
	var assigned struct{ Fid, URL string }
	err := s.call(http.MethodGet, "http://"+s.master+"/dir/assign", nil, func(r io.Reader) error { return json.NewDecoder(r).Decode(&assigned) })
	if err != nil {
		return err
	}
	s.urls[n] = "http://" + assigned.URL + "/" + assigned.Fid
	return s.call(http.MethodPut, s.urls[n]+"?fsync=true", data, nil)
}

func (s *seaweed) get(n int, into []byte) error {
	return s.call(http.MethodGet, s.urls[n], nil, func(r io.Reader) error {
		_, err := io.ReadFull(r, into)
		return err
	})
}
