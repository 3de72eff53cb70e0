package main

import (
	"bytes"
	"context"
	"encoding/base64"
	"fmt"
	"math/rand/v2"
	"os/exec"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/placer/placer/client"
	"github.com/placer/placer/internal/objects/store"
	"github.com/placer/placer/internal/test/storeservers"
	"github.com/placer/placer/internal/test/testproc"
	"github.com/placer/placer/internal/units"
	"github.com/placer/placer/internal/wait"
	placerv1 "github.com/placer/placer/proto/placer/v1"
)

const (
	// movesAtOnce is what a node has under way at its store.
	movesAtOnce = 16
	// movedFolder is the namespace, and so the folder, of the objects.
	movedFolder = "moved"
)

// movesSuite copies objects from one server to another.
func movesSuite(ctx context.Context, b *bench) error {
	for _, kind := range []storeservers.Kind{storeservers.Nginx, storeservers.Minio}[:b.size(2, 1)] {
		for _, load := range [][2]int{{64 << 10, b.amount(2000, 20)}, {16 << 20, b.amount(48, 2)}}[:b.size(2, 1)] {
			if err := within(ctx, func(s *scope) error { return b.compareMoves(ctx, s, kind, load[0], load[1]) }); err != nil {
				return err
			}
		}
	}
	return nil
}

// moves is two servers with a node each. Only the first has the objects.
type moves struct {
	*scope
	cluster  *testproc.Cluster
	client   *client.Client
	from, to *storeservers.Server
	target   store.Store
	keys     []string
	size     int
}

func (b *bench) compareMoves(ctx context.Context, s *scope, kind storeservers.Kind, size, count int) error {
	if _, err := exec.LookPath("rclone"); err != nil {
		s.Skip("rclone is not installed")
	}
	m := &moves{scope: s, from: storeservers.Start(s, kind), to: storeservers.Start(s, kind), size: size}
	m.target = m.to.Open()
	data, source := make([]byte, size+count), m.from.Open()
	_, _ = rand.NewChaCha8([32]byte{}).Read(data) // it cannot fail
	for i := range count {
		m.keys = append(m.keys, fmt.Sprint(i))
	}
	err := m.eachFile(func(i int, name string) error {
		return source.Put(ctx, name, uint64(size), bytes.NewReader(data[i:][:size]))
	})
	if err != nil {
		return err
	}
	m.cluster = testproc.New(s, "--replicas=2")
	m.cluster.Etcd.Start()
	m.cluster.Join(m.from.Flags()...)
	m.cluster.Join(m.to.Flags()...)
	m.cluster.AwaitReady()
	m.client = m.cluster.Client()
	m.cluster.JSON("rebalance wait").Want(0)
	m.cluster.JSON("fsck --adopt").Want(1, "short") // it pauses rebalancing

	return b.compare(ctx, comparison{
		title: fmt.Sprintf("Copying %d objects of %s between two servers of %s, %d at once", count, units.FormatSize(uint64(size)), kind, movesAtOnce),
		unit:  "MiB/s", higherIsBetter: true, rounds: 3,
		contenders: []contender{
			{"placer, which reads each copy back", m.turn(m.repair)},
			{"rclone copy, and then the same reading", m.turn(func(ctx context.Context) error { return m.rclone(ctx, true) })},
			{"rclone copy alone", m.turn(func(ctx context.Context) error { return m.rclone(ctx, false) })},
		},
	})
}

func (m *moves) eachFile(do func(i int, name string) error) error {
	var group errgroup.Group
	group.SetLimit(movesAtOnce)
	for i, key := range m.keys {
		group.Go(func() error { return do(i, movedFolder+"/"+key) })
	}
	return group.Wait()
}

// turn times a copy of all the objects, checks that they have arrived, and takes them away again.
func (m *moves) turn(copyAll func(context.Context) error) func(context.Context, int) (float64, error) {
	return func(ctx context.Context, _ int) (float64, error) {
		began := time.Now()
		if err := copyAll(ctx); err != nil {
			return 0, err
		}
		rate := float64(len(m.keys)*m.size) / (1 << 20) / time.Since(began).Seconds()
		m.cluster.JSON("rebalance pause").Want(0)
		if _, err := m.client.ReportLost(ctx, movedFolder, m.cluster.Nodes[1].Name, m.keys); err != nil {
			return 0, err
		}
		return rate, m.eachFile(func(_ int, name string) error {
			if size, err := m.target.Stat(ctx, name); err != nil || size != uint64(m.size) {
				return fmt.Errorf("%s has arrived with %d bytes: %w", name, size, err)
			}
			return m.target.Delete(ctx, name)
		})
	}
}

// repair lasts from the word to begin until every copy is in the directory, planning included.
func (m *moves) repair(ctx context.Context) error {
	placer := placerv1.NewPlacerServiceClient(m.client.Conn())
	if _, err := placer.SetConfig(ctx, &placerv1.SetConfigRequest{Name: "paused", Value: "false"}); err != nil {
		return err
	}
	for range wait.Every(ctx, 100*time.Millisecond) {
		if status, err := placer.GetStatus(ctx, &placerv1.GetStatusRequest{}); err != nil || status.GetShort() == 0 {
			return err
		}
	}
	return ctx.Err()
}

func (m *moves) rclone(ctx context.Context, readBack bool) error {
	from, fromEnv := m.remote("from", m.from)
	to, toEnv := m.remote("to", m.to)
	commands := [][]string{{"copy", from, to}}
	if readBack {
		commands = append(commands, []string{"hashsum", "crc32", "--download", to})
	}
	for _, args := range commands {
		cmd := exec.CommandContext(ctx, "rclone", append(args, "--config=", fmt.Sprint("--transfers=", movesAtOnce), fmt.Sprint("--checkers=", movesAtOnce))...)
		cmd.Env = append(fromEnv, toEnv...)
		testproc.Run(m.scope, cmd).Want(0)
	}
	return nil
}

// remote returns rclone's name for the objects' folder on a server, and the variables that define it.
func (m *moves) remote(name string, s *storeservers.Server) (path string, env []string) {
	// By default rclone sends a WebDAV server only 100 requests a second.
	options := map[string]string{"type": "webdav", "url": s.URL, "headers": "Authorization," + basicAuth(s.Credentials), "pacer_min_sleep": "1ns"}
	path = name + ":" + movedFolder
	if s.Kind == storeservers.Minio {
		options = map[string]string{
			"type": "s3", "provider": "Minio", "endpoint": "http://" + s.Addr, "no_check_bucket": "true",
			"access_key_id": s.Credentials.User, "secret_access_key": s.Credentials.Secret,
		}
		path = name + ":" + storeservers.Bucket + "/store/" + movedFolder
	}
	for option, value := range options {
		env = append(env, strings.ToUpper("RCLONE_CONFIG_"+name+"_"+option)+"="+value)
	}
	return path, env
}

func basicAuth(c store.Credentials) string {
	return "Basic " + base64.StdEncoding.EncodeToString([]byte(c.User+":"+c.Secret))
}
