package backup

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/duobft/duobft/internal/host/clusterdir"
	"github.com/duobft/duobft/internal/protocol/cluster"
	"github.com/duobft/duobft/internal/protocol/crypt"
	"github.com/duobft/duobft/internal/protocol/membership"
	"github.com/duobft/duobft/internal/protocol/state"
	"github.com/duobft/duobft/internal/protocol/storage/memstore"
	"github.com/duobft/duobft/internal/protocol/wire"
)

const chunkBytes = 100

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func quiet(_, _ uint64) {}

func keyOf(name ...any) crypt.Signer {
	return crypt.NewSigner(crypt.Seed(crypt.Hash(fmt.Append(nil, name...))))
}

func configOf(owner string) *cluster.Config {
	config := &cluster.Config{
		ID: crypt.Digest{1}, Threshold: 1,
		Settings: cluster.Settings{Faults: 1, Protocol: cluster.DuoBFT, Votes: cluster.VotesAll, Chains: 1, Primaries: cluster.PrimariesOne, Window: 4, CheckpointBytes: 1, Sessions: 8},
		Clients:  []cluster.Client{{Name: "alice", Key: keyOf("alice").Public()}},
		Admins:   []cluster.Client{{Name: "admin", Key: keyOf("admin").Public()}},
	}
	for id := range 4 {
		config.Replicas = append(config.Replicas, cluster.Replica{ID: id, Identity: keyOf(owner, id).Public(), USIG: keyOf(owner, "usig", id).Public()})
	}
	return config
}

func sharesBy(owner string, text []byte) []wire.Share {
	return []wire.Share{{Replica: 0, Signature: keyOf(owner, 0).Sign(text)}, {Replica: 2, Signature: keyOf(owner, 2).Sign(text)}}
}

func set(tx *state.Tx, command []byte) ([]byte, error) {
	tx.Set(command, bytes.Repeat(command, 8))
	return nil, nil
}

// rig is a cluster whose replicas have all been replaced once, and its state.
type rig struct {
	first      *membership.History
	header     *Header
	snapshot   *state.Snapshot
	chunkBytes int
}

func newRig(t testing.TB, keys int) *rig { return newRigUnder(t, cluster.Rules{}, keys, set) }

func newRigUnder(t testing.TB, rules cluster.Rules, keys int, app state.App) *rig {
	first, handover := membership.NewHistory(configOf("old")), &membership.Handover{Next: configOf("new")}
	handover.Next.Number, handover.Next.Rules = 1, rules
	handover.Shares = sharesBy("old", handover.Link().Text(handover.Next.ID))
	history, err := first.With(handover.Encode(), crypt.NewVerifier())
	must(t, err)
	config := history.Current()
	final, err := state.Open(memstore.New(), config, app, nil)
	must(t, err)
	for i := range uint64(keys) {
		request, err := wire.SignRequest(config.ID, keyOf("alice"), wire.RequestFields{First: i, Commands: []wire.Command{{Body: fmt.Append(nil, "key", i)}}})
		must(t, err)
		payload, err := wire.ParsePayload(request.Bytes())
		must(t, err)
		_, err = final.Run(wire.Ref{Height: i + 1}, payload)
		must(t, errors.Join(err, final.Finalize()))
	}
	h := &Header{Config: config, Links: history.Links(1)}
	h.Checkpoint = final.Checkpoint()
	h.Shares = sharesBy("new", h.Checkpoint.BackupText(config, config.Lineage()))
	return &rig{first, h, final.Snapshot(), chunkBytes}
}

// behavior is what a source does to its nth chunk.
type behavior func(n int, chunk *wire.Chunk) error

func honest(int, *wire.Chunk) error { return nil }

// hangs is silent for longTimeout, or until the fetch stops waiting.
func hangs(int, *wire.Chunk) error { return errHangs }

var errHangs = errors.New("it hangs")

const longTimeout = 5 * time.Minute

func (r *rig) fetch(t testing.TB, sources ...behavior) ([]byte, error) {
	file, err := os.Create(filepath.Join(t.TempDir(), "backup"))
	must(t, err)
	defer func() { must(t, file.Close()) }()
	asked := make([]int, len(sources))
	f := fetcher{header: r.header, minChunk: r.chunkBytes, progress: quiet, note: func(string) {}}
	for source := range sources {
		f.sources = append(f.sources, source)
	}
	var reading sync.Mutex
	f.ask = func(ctx context.Context, source int, m *wire.FetchChunk) (chunk *wire.Chunk, err error) {
		chunk = &wire.Chunk{}
		reading.Lock()
		chunk.Entries, chunk.Last, err = r.snapshot.Chunk(m.From, r.chunkBytes)
		reading.Unlock()
		asked[source]++
		refused := sources[source](asked[source], chunk)
		if errors.Is(refused, errHangs) {
			refused = sourceError{errTimeout}
			select {
			case <-ctx.Done():
			case <-time.After(longTimeout):
			}
		}
		return chunk, cmp.Or(err, ctx.Err(), refused)
	}
	err = f.fetch(t.Context(), file)
	if left, _ := os.ReadDir(filepath.Dir(file.Name())); len(left) != 1 {
		t.Errorf("the directory holds %v", left)
	}
	if err != nil {
		return nil, err
	}
	return os.ReadFile(file.Name())
}

func (r *rig) file(t testing.TB) []byte {
	data, err := r.fetch(t, honest)
	must(t, err)
	return data
}

func check(t testing.TB, data []byte, trusted *membership.History) error {
	_, err := Check(t.Context(), bytes.NewReader(data), trusted, quiet)
	return err
}

func TestFetchGetsPastFaultySources(t *testing.T) {
	r := newRig(t, 12)
	want := r.file(t)
	must(t, check(t, want, r.first))
	second := func(spoil func(*wire.Chunk)) behavior {
		return func(n int, c *wire.Chunk) error {
			if n >= 2 {
				spoil(c)
			}
			return nil
		}
	}
	lies := second(func(c *wire.Chunk) { c.Entries[len(c.Entries)-1] ^= 1 })
	dies := func(n int, _ *wire.Chunk) error {
		if n > 2 {
			return sourceError{io.EOF}
		}
		return nil
	}
	for name, faulty := range map[string]behavior{
		"lies":           lies,
		"dies":           dies,
		"lies, and dies": func(n int, c *wire.Chunk) error { return errors.Join(lies(n, c), dies(n, c)) },
		"ends early":     second(func(c *wire.Chunk) { c.Last = true }),
		"never ends":     func(_ int, c *wire.Chunk) error { c.Last = false; return nil },
		"forgets":        second(func(c *wire.Chunk) { c.Missing = true }),
		"drags":          second(func(c *wire.Chunk) { c.Entries = nil }),
		"babbles":        second(func(c *wire.Chunk) { c.Entries = bytes.Repeat([]byte{0xff}, chunkBytes) }),
	} {
		got, err := r.fetch(t, faulty, faulty, honest)
		if err != nil || !bytes.Equal(got, want) {
			t.Errorf("after a source that %s: %v, and %d bytes of %d", name, err, len(got), len(want))
		}
		if _, err := r.fetch(t, faulty, faulty); err == nil {
			t.Errorf("a backup was saved from nothing but a source that %s", name)
		}
	}
}

func TestEveryAlterationIsCaught(t *testing.T) {
	r := newRig(t, 3)
	data := r.file(t)
	altered := map[string][]byte{"a zero added": append(slices.Clone(data), 0), "doubled": slices.Concat(data, data)}
	for i := range data {
		flipped := slices.Clone(data)
		flipped[i] ^= 1 << (i % 8)
		altered[fmt.Sprint("flipped at ", i)], altered[fmt.Sprint("cut at ", i)] = flipped, data[:i]
	}
	must(t, check(t, data, nil))
	for name, file := range altered {
		if err := check(t, file, nil); !errors.Is(err, ErrInvalid) {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func TestForgeriesFailAgainstTheClusterFile(t *testing.T) {
	resign := func(h *Header, owner string) {
		h.Config.Replicas = configOf(owner).Replicas
		h.Shares = sharesBy(owner, h.Checkpoint.BackupText(h.Config, membership.Lineage(h.Config.ID, h.Links)))
	}
	for name, forge := range map[string]func(*Header){
		"another height":      func(h *Header) { h.Checkpoint.Slot++ },
		"a renamed client":    func(h *Header) { h.Config.Clients[0].Name = "mallory" },
		"other rules":         func(h *Header) { h.Config.Rules = cluster.Rules{Engine: 2, App: "kv", Version: 1} },
		"one signature":       func(h *Header) { h.Shares = h.Shares[:1] },
		"one signer twice":    func(h *Header) { h.Shares[1] = h.Shares[0] },
		"no links":            func(h *Header) { h.Links = nil },
		"another cluster":     func(h *Header) { h.Config.ID[0]++; resign(h, "new") },
		"the forger's keys":   func(h *Header) { resign(h, "forger") },
		"the replaced keys":   func(h *Header) { resign(h, "old") },
		"the forger's link":   func(h *Header) { h.Links[0].Identities = configOf("forger").Roll().Identities; resign(h, "forger") },
		"a checkpoint's text": func(h *Header) { h.Shares = sharesBy("new", h.Checkpoint.Text(h.Config.ID, 1)) },
	} {
		r := newRig(t, 1)
		forge(r.header)
		if err := check(t, r.file(t), r.first); !errors.Is(err, ErrInvalid) {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func TestInstall(t *testing.T) {
	for _, keys := range []int{0, 7} {
		r, config, store := newRig(t, keys), configOf("restored"), memstore.New()
		config.Chains = 3
		var err error
		config.Genesis, err = r.header.Genesis(config.Settings)
		must(t, err)
		load := func(data []byte) error {
			file := bytes.NewReader(data)
			_, err := readHeader(file)
			must(t, err)
			final, err := state.Open(store, config, set, nil)
			must(t, err)
			return install(t.Context(), file, final, config, quiet)
		}
		data := r.file(t)
		if keys > 0 && !errors.Is(load(data[:len(data)-chunkBytes]), ErrInvalid) {
			t.Fatal("part of a state was installed")
		}
		must(t, load(data))
		final, err := state.Open(store, config, set, nil)
		must(t, err)
		if c := final.Checkpoint(); final.Absent() || c.Root != r.header.Checkpoint.Root || c.Slot == 0 || c.Slot < r.header.Checkpoint.Slot {
			t.Errorf("with %d keys, the store is at %+v", keys, c)
		}
		if keys > 0 && load(data) == nil {
			t.Error("a replica's state was overwritten")
		}
	}
}

// under gives the rig's backup other rules.
func (r *rig) under(rules cluster.Rules) *rig {
	h := r.header
	h.Config.Rules = rules
	h.Shares = sharesBy("new", h.Checkpoint.BackupText(h.Config, h.Config.Lineage()))
	return r
}

func TestTheFormatFollowsTheRules(t *testing.T) {
	first, named := newRig(t, 1).file(t), newRig(t, 1).under(cluster.Rules{Engine: 2, App: "bank", Version: 3}).file(t)
	if first[len(magic)] != 1 || named[len(magic)] != 2 {
		t.Fatalf("the formats are %d and %d", first[len(magic)], named[len(magic)])
	}
	must(t, check(t, named, nil))
	first[len(magic)], named[len(magic)] = 2, 1
	must(t, check(t, named, nil)) // as the release writes it
	if err := check(t, first, nil); !errors.Is(err, ErrInvalid) {
		t.Errorf("the first rules in format 2: %v", err)
	}
}

func TestLoadRefusesOtherRules(t *testing.T) {
	newer := cluster.Rules{Engine: cluster.NewestEngine + 1, Version: 1}
	for phrase, c := range map[string]struct{ backup, cluster cluster.Rules }{
		"other rules (engine 2, bank 3)": {cluster.Rules{Engine: 2, App: "bank", Version: 3}, cluster.Rules{Engine: 2, App: "bank", Version: 4}},
		"other rules (engine 1":          {cluster.Rules{}, cluster.Rules{Engine: 2, Version: 1}},
		"a newer duobft":                 {newer, newer},
	} {
		r, config := newRig(t, 1).under(c.backup), configOf("restored")
		genesis, err := r.header.Genesis(config.Settings)
		must(t, err)
		config.Genesis, config.Rules = genesis, c.cluster
		err = Load(t.Context(), bytes.NewReader(r.file(t)), &clusterdir.Replica{Dir: t.TempDir(), Config: config}, quiet)
		if err == nil || !strings.Contains(err.Error(), phrase) {
			t.Errorf("got %v, want %q", err, phrase)
		}
	}
}

// The second file has the input for a header, which no mutation could get past its checksum.
func FuzzCheck(f *testing.F) {
	r := newRig(f, 3)
	data, header := r.file(f), r.header.encode()
	f.Add(data)
	f.Add(header)
	f.Fuzz(func(t *testing.T, input []byte) {
		wrapped, sum := bytes.NewBuffer(append([]byte(magic), firstFormat)), crypt.Hash(input)
		must(t, errors.Join(writeFrame(wrapped, input), writeFrame(wrapped, sum[:])))
		wrapped.Write(data[len(magic)+1+4+len(header)+4+len(sum):])
		for _, file := range [][]byte{input, wrapped.Bytes()} {
			h, err := Check(t.Context(), bytes.NewReader(file), r.first, quiet)
			if err == nil && !bytes.Equal(h.encode(), header) || err != nil && !errors.Is(err, ErrInvalid) {
				t.Fatalf("got %+v, %v", h, err)
			}
		}
	})
}
