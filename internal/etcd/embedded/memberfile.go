package embedded

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/google/renameio/v2"
	"go.etcd.io/etcd/server/v3/storage/datadir"
	"go.etcd.io/etcd/server/v3/storage/wal"

	"github.com/placer/placer/internal/format"
)

const (
	memberFileName   = "member.json"
	memberFileFormat = 1
)

// memberFile says which member of several a directory holds. Given other flags, etcd
// itself would ignore them, and wait for ever where nobody looks for it.
type memberFile struct {
	Format uint64 `json:"format"`
	Name   string `json:"name"`
	URL    string `json:"url"`
}

// wantedMemberFile returns the zero value for a lone etcd, which has no such file.
func (c Config) wantedMemberFile() memberFile {
	if c.Member == nil {
		return memberFile{}
	}
	return memberFile{memberFileFormat, c.Member.Self.Name, c.peerURL(c.Member.Self)}
}

func (c Config) hasData() bool { return wal.Exist(datadir.ToWALDir(c.Dir)) }

// checkMemberFile writes the file in a directory without data, and checks it in one with data.
func (c Config) checkMemberFile() error {
	path, wanted := filepath.Join(c.Dir, memberFileName), c.wantedMemberFile()
	if !c.hasData() {
		if c.Member == nil {
			return os.RemoveAll(path)
		}
		data, err := json.Marshal(wanted)
		if err := errors.Join(err, os.MkdirAll(c.Dir, 0o700)); err != nil {
			return err
		}
		return renameio.WriteFile(path, data, 0o600, renameio.WithTempDir(c.Dir))
	}
	var stored memberFile
	data, err := os.ReadFile(path)
	if err == nil {
		err = format.DecodeJSON(path, data, memberFileFormat, &stored)
	}
	switch {
	case err != nil && !errors.Is(err, fs.ErrNotExist):
		return err
	case stored == wanted:
		return nil
	case stored == memberFile{}:
		return fmt.Errorf("%s holds a lone etcd, which cannot become a member of several: leave out --etcd-peers", c.Dir)
	case wanted == memberFile{}:
		return fmt.Errorf("%s holds the etcd member %s=%s, which cannot run alone: pass its --etcd-peers", c.Dir, stored.Name, stored.URL)
	default:
		return fmt.Errorf("%s holds the etcd member %s=%s, but --name, --etcd-peers and the TLS flags make this node %s=%s: "+
			"put them back, or to change a member's address, delete that folder and pass --replace", c.Dir, stored.Name, stored.URL, wanted.Name, wanted.URL)
	}
}
