package state

import (
	"errors"
	"strings"
	"testing"

	"github.com/duobft/duobft/internal/protocol/crypt"
	"github.com/duobft/duobft/internal/protocol/storage"
	"github.com/duobft/duobft/internal/protocol/wire"
)

var errBroken = errors.New("the disk is broken")

// unreadableStore and unwritableStore each fail in one way.
type (
	unreadableStore struct{ storage.Store }
	unwritableStore struct{ storage.Store }
)

func (unreadableStore) Get([]byte) ([]byte, bool, error) { return nil, false, errBroken }
func (unwritableStore) Apply(*storage.Batch) error       { return errBroken }

// overwrite changes final state on the disk.
func (h *harness) overwrite(key string, value []byte) {
	var batch storage.Batch
	batch.Set(h.final.storeKey(key), value)
	expectError(h.t, "overwrite", h.store.Apply(&batch), nil)
	h.reopen()
}

func (h *harness) tryRun(r *wire.Request) error {
	_, err := h.Run(wire.Ref{}, wire.NewPayload([]*wire.Request{r}))
	return err
}

func TestADamagedRecordIsNotTakenForAnAbsentOne(t *testing.T) {
	r := request(alice, wire.Session{}, 0, 0, strings.Repeat("x", 2*maxInline))
	run := func(h *harness) error { return h.tryRun(r) }
	settled := func(h *harness) error { _, err := h.Settled(r); return err }
	for name, c := range map[string]struct {
		key string
		use func(*harness) error
	}{
		"a session, to run":    {sessionKey(r), run},
		"a session, to settle": {sessionKey(r), settled},
		"the session count":    {clientKey(openedSpace, r.Client), run},
		"the ring's extent":    {ringKey, run},
	} {
		h := start(t, counter)
		h.overwrite(c.key, []byte{0x80})
		expectError(t, name, c.use(h), errDamaged)
		_, err := h.Run(wire.Ref{}, nil)
		expectError(t, "an empty block after "+name, err, errDamaged)
	}
}

func TestEvictionEndsWhateverSizeTheRingClaims(t *testing.T) {
	h := start(t, counter)
	h.overwrite(ringKey, crypt.Text(nil).Uint(0).Uint(0).Uint(2*ringBudget))
	h.do(strings.Repeat("x", 2*maxInline))
	expect(t, "results dropped", h.number(h.get(ringKey)[:8]), 1)
}

func TestNoCommandRunsOnceTheStoreHasFailed(t *testing.T) {
	h := start(t, func(*Tx, []byte) ([]byte, error) {
		t.Error("a command ran, though its session could not be read")
		return nil, nil
	})
	h.final.store = unreadableStore{h.store}
	expectError(t, "Run", h.tryRun(h.request("x")), errBroken)
}

func TestStagingReportsAFailedStore(t *testing.T) {
	from, to := source(t), start(t, setter)
	to.State.store = unreadableStore{to.store}
	_, err := to.Stage(from.Checkpoint())
	expectError(t, "Stage", err, errBroken)

	to.reopen()
	st := must(to.Stage(from.Checkpoint()))
	expectError(t, "Add", st.Add(from.whole()), nil)
	to.State.store = unwritableStore{to.store}
	expectError(t, "Install", st.Install(), errBroken)
}
