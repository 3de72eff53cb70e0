package cluster

import (
	"os"
	"path/filepath"
	"testing"
)

func TestPortsKeepTheirFormat(t *testing.T) {
	d := &DataDir{path: filepath.Join("testdata", "v1")}
	if offset, saved, err := d.PortOffset(); offset != 8 || !saved || err != nil {
		t.Errorf("the fixture gives %d, %t, %v", offset, saved, err)
	}
	fresh := &DataDir{path: t.TempDir()}
	if _, saved, err := fresh.PortOffset(); saved || err != nil {
		t.Errorf("an empty data dir gives %t, %v", saved, err)
	}
	must(t, fresh.SavePortOffset(8))
	got, err := os.ReadFile(filepath.Join(fresh.path, portsFile))
	must(t, err)
	want, err := os.ReadFile(filepath.Join(d.path, portsFile))
	must(t, err)
	if string(got) != string(want) {
		t.Errorf("wrote %s, want %s", got, want)
	}
}
