package pebblestore

import (
	"encoding/binary"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/duobft/duobft/internal/protocol/cluster"
)

func TestFormatRisesDurablyWithTheRules(t *testing.T) {
	upgraded := cluster.Rules{Engine: 2, Version: 1}
	// wantAfterCrash opens what a loss of power would leave.
	wantAfterCrash := func(o Options, want uint32) {
		t.Helper()
		o.FS, o.Rules = o.FS.(*vfs.MemFS).CrashClone(vfs.CrashCloneCfg{}), cluster.FirstRules
		s := open(t, o)
		stamp, _, err := s.Get(stampKey)
		must(t, err)
		if got := binary.BigEndian.Uint32(stamp); got != want {
			t.Errorf("the store has format %d, want %d", got, want)
		}
		must(t, s.Close())
	}
	o := newDir(t, vfs.NewCrashableMem())
	s := open(t, o)
	must(t, s.Stamp(cluster.FirstRules))
	wantAfterCrash(o, 1)
	must(t, s.Stamp(upgraded))
	wantAfterCrash(o, 2)
	must(t, s.Close())

	o = newDir(t, vfs.NewCrashableMem())
	o.Rules = upgraded
	s = open(t, o)
	wantAfterCrash(o, 2)
	must(t, s.Close())
}
