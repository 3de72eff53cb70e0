package disk

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"testing"
)

func TestASegmentThatAnEarlierReleasePaddedIsRead(t *testing.T) {
	dir := t.TempDir()
	s := must(Open(onRealDisk(dir)))
	var all []Object
	for i, sizes := range [][]int{{10}, {200_000}, {70_000, 70_001}, {0, 5000}, {SmallObject, SmallObject, 3}, {1}} {
		first := len(all)
		for _, size := range sizes {
			o := object(fmt.Sprint(len(all)), uint64(i+1), size)
			all = append(all, o)
		}
		check(t, put(s, all[first:]...))
		padding := 4096 - s.active.size%4096
		must(s.active.file.Write(make([]byte, padding)))
		s.active.size += padding
	}
	scanning := must(Open(onRealDisk(dir))) // there is no table yet
	for _, o := range all {
		check(t, holds(scanning, o))
	}
	check(t, errors.Join(scanning.Close(), s.Close()))
}

func TestARemovedFileIsDamagedAtOnceButAnOpenCopyStaysReadable(t *testing.T) {
	dir := t.TempDir()
	s, o := must(Open(onRealDisk(dir))), object("k", 1, 100)
	check(t, put(s, o))
	held := must(s.Open(o.Name))
	check(t, os.Remove(must(filepath.Glob(filepath.Join(dir, dirName, "*"+segmentSuffix)))[0]))
	if _, err := s.Open(o.Name); !errors.Is(err, ErrDamaged) {
		t.Errorf("opening it afresh: %v", err)
	}
	if data, err := held.Read(0, o.Size); err != nil || string(data) != string(o.Data) {
		t.Errorf("a copy that was open all along: %v", err)
	}
	held.Close()
	check(t, s.Close())
}
