package smartbft

import (
	"encoding/binary"
	"errors"
	"sync"

	"github.com/duobft/duobft/compare/internal/link"
	"github.com/hyperledger/SmartBFT/pkg/types"
	"github.com/oasisprotocol/curve25519-voi/primitives/ed25519"
	"github.com/oasisprotocol/curve25519-voi/primitives/ed25519/extra/cache"
)

const digestBytes = 64 // in hex

var (
	zip215       = &ed25519.Options{Verify: ed25519.VerifyOptionsZIP_215}
	errSignature = errors.New("bad signature")
)

// app is what the library asks of an application.
type app struct {
	id                uint64
	mode              Mode
	key               ed25519.PrivateKey
	replicas, clients []ed25519.PublicKey
	verifier          *cache.Verifier
	front             link.Front

	progress  *sync.Cond // guards the rest
	delivered uint64
	latest    types.Decision
}

func newApp(index int, mode Mode) *app {
	private, public := keys("replica", replicas)
	_, clients := keys("client", maxIdentities)
	return &app{
		id: uint64(index + 1), mode: mode, key: private[index], replicas: public, clients: clients,
		verifier: cache.NewVerifier(cache.NewLRUCache(2 * maxIdentities)),
		progress: sync.NewCond(new(sync.Mutex)),
	}
}

func name(command []byte) string { return string(command[:min(nameBytes, len(command))]) }

func (*app) RequestID(command []byte) types.RequestInfo { return types.RequestInfo{ID: name(command)} }

func (*app) AssembleProposal(metadata []byte, commands [][]byte) types.Proposal {
	size := 0
	for _, command := range commands {
		size += 4 + len(command)
	}
	payload := make([]byte, 0, size)
	for _, command := range commands {
		payload = append(binary.BigEndian.AppendUint32(payload, uint32(len(command))), command...)
	}
	return types.Proposal{Payload: payload, Metadata: metadata}
}

func commandsOf(proposal types.Proposal) (commands [][]byte) {
	for rest := proposal.Payload; len(rest) >= 4; {
		end := min(4+int(binary.BigEndian.Uint32(rest)), len(rest))
		commands, rest = append(commands, rest[4:end]), rest[end:]
	}
	return commands
}

func (a *app) RequestsFromProposal(proposal types.Proposal) (requests []types.RequestInfo) {
	for _, command := range commandsOf(proposal) {
		requests = append(requests, a.RequestID(command))
	}
	return requests
}

// VerifyProposal is where each replica, the leader too, checks each command once.
func (a *app) VerifyProposal(proposal types.Proposal) ([]types.RequestInfo, error) {
	return a.RequestsFromProposal(proposal), a.verify(commandsOf(proposal))
}

func (a *app) VerifyRequest(command []byte) (types.RequestInfo, error) {
	return a.RequestID(command), a.verify([][]byte{command})
}

func (a *app) verify(commands [][]byte) error {
	if a.mode == Unsigned {
		return nil
	}
	var batch *ed25519.BatchVerifier
	if a.mode == Batched && len(commands) > 1 {
		batch = ed25519.NewBatchVerifierWithCapacity(len(commands))
	}
	for _, command := range commands {
		end := len(command) - ed25519.SignatureSize
		if end < nameBytes || binary.BigEndian.Uint32(command) >= maxIdentities {
			return errSignature
		}
		key := a.clients[binary.BigEndian.Uint32(command)]
		if batch != nil {
			a.verifier.AddWithOptions(batch, key, command[:end], command[end:], zip215)
		} else if !a.verifier.VerifyWithOptions(key, command[:end], command[end:], zip215) {
			return errSignature
		}
	}
	if batch != nil && !batch.VerifyBatchOnly(nil) {
		return errSignature
	}
	return nil
}

func (a *app) Sign(message []byte) []byte { return ed25519.Sign(a.key, message) }

func (a *app) SignProposal(proposal types.Proposal, auxiliary []byte) *types.Signature {
	message := append([]byte(proposal.Digest()), auxiliary...)
	return &types.Signature{ID: a.id, Msg: message, Value: a.Sign(message)}
}

func (a *app) VerifySignature(s types.Signature) error {
	if s.ID < 1 || s.ID > replicas || !a.verifier.VerifyWithOptions(a.replicas[s.ID-1], s.Msg, s.Value, zip215) {
		return errSignature
	}
	return nil
}

func (a *app) VerifyConsenterSig(s types.Signature, proposal types.Proposal) ([]byte, error) {
	if len(s.Msg) < digestBytes || string(s.Msg[:digestBytes]) != proposal.Digest() {
		return nil, errSignature
	}
	return a.AuxiliaryData(s.Msg), a.VerifySignature(s)
}

func (*app) AuxiliaryData(message []byte) []byte { return message[min(digestBytes, len(message)):] }
func (*app) VerificationSequence() uint64        { return 0 }
func (*app) MembershipChange() bool              { return false }

func (a *app) Deliver(proposal types.Proposal, signatures []types.Signature) types.Reconfig {
	for _, command := range commandsOf(proposal) {
		a.front.Answer(name(command))
	}
	a.progress.L.Lock()
	defer a.progress.L.Unlock()
	a.delivered++
	a.latest = types.Decision{Proposal: proposal, Signatures: signatures}
	a.progress.Broadcast()
	return types.Reconfig{}
}

// Sync has nothing to fetch, because awaitTurn lets no replica miss a message.
func (a *app) Sync() types.SyncResponse {
	a.progress.L.Lock()
	defer a.progress.L.Unlock()
	return types.SyncResponse{Latest: a.latest}
}

// awaitTurn holds back a message that the library would drop: one beyond the next two decisions.
func (a *app) awaitTurn(sequence uint64) {
	a.progress.L.Lock()
	defer a.progress.L.Unlock()
	for sequence > a.delivered+2 {
		a.progress.Wait()
	}
}
