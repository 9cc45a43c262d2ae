package pebblestore

import (
	"encoding/binary"
	"errors"
	"strings"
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

func TestObserversAndReplicasRefuseEachOthersStores(t *testing.T) {
	replica := newDir(t, vfs.NewMem())
	must(t, open(t, replica).Close())
	observer := Options{Dir: "/", Cluster: replica.Cluster, Replica: Observer, Log: replica.Log, FS: vfs.NewMem()}
	for range 2 { // it needs no marker
		must(t, open(t, observer).Close())
	}
	replica.FS, observer.FS = observer.FS, replica.FS
	for want, o := range map[string]Options{"of an observer, and this is replica 2": replica, "of replica 2, and this is an observer": observer} {
		if _, err := Open(o); !errors.Is(err, ErrForeign) || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}
