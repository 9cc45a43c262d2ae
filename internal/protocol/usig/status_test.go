package usig

import (
	"errors"
	"slices"
	"testing"

	"github.com/duobft/duobft/internal/protocol/crypt"
)

func TestAStatusNamesTheLastVoteOfEachChainAndChangesNothing(t *testing.T) {
	h := newHost(t)
	h.must(t, on(VoteLane(0), attest(1, 2, 5, 'a')), on(VoteLane(0), seal(1, 4)), on(OpeningLane(1), attest(1, 9, 0, 'b')), on(VoteLane(2), attest(1, 3, 7, 'c')))
	h.restart(t)
	h.diskErr = errors.New("nothing may be saved")
	nonce := crypt.Digest{7}
	status, err := h.Status(nonce, 3)
	if want := []Position{{1, 2, 5}, {}, {1, 3, 7}}; err != nil || status.Nonce != nonce || !slices.Equal(status.Last, want) {
		t.Fatalf("got %+v, %v; want %v", status, err, want)
	}
	if !crypt.NewVerifier().Verify(crypt.Claim{Key: testKey.Public(), Message: status.Text(testCluster), Signature: status.Signature}) {
		t.Error("the signature is bad")
	}
	h.diskErr = nil
	h.must(t, on(VoteLane(2), attest(1, 3, 8, 'd')))
}

func TestAStatusIsForChainsThatThereCanBe(t *testing.T) {
	for chains, valid := range map[int]bool{-1: false, 0: false, 1: true, MaxLanes / 2: true, MaxLanes/2 + 1: false} {
		if _, err := newHost(t).Status(crypt.Digest{}, chains); (err == nil) != valid {
			t.Errorf("%d chains: %v", chains, err)
		}
	}
}
