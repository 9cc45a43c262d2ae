package wire_test

import (
	"bytes"
	"encoding/hex"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/duobft/duobft/internal/lab/tamper/tampertest"
	"github.com/duobft/duobft/internal/protocol/cluster"
	"github.com/duobft/duobft/internal/protocol/crypt"
	"github.com/duobft/duobft/internal/protocol/usig"
	"github.com/duobft/duobft/internal/protocol/wire"
)

// text is something that is signed or hashed, made from the fields of input.
type text struct {
	// name starts with the text's tag.
	name  string
	input any
	of    func(input any) []byte
	// omitted are the fields of input that the text does not depend on.
	omitted []tampertest.Exception
}

func textOf[T any](name string, input T, of func(*T) []byte, omitted ...tampertest.Exception) text {
	return text{name, &input, func(input any) []byte { return of(input.(*T)) }, omitted}
}

func omits(fields, why string) tampertest.Exception {
	return tampertest.Exception{Fields: fields, Why: why}
}

// No two inputs below are equal, so that two fields cannot swap places unnoticed.
func digest(n byte) crypt.Digest       { return crypt.Digest(bytes.Repeat([]byte{n}, 32)) }
func key(n byte) crypt.PublicKey       { return crypt.PublicKey(digest(n)) }
func signature(n byte) crypt.Signature { return crypt.Signature(bytes.Repeat([]byte{n}, 64)) }

const view = 0x14

var (
	block      = wire.Ref{View: view, Height: 0x15, Digest: digest(0x16)}
	route      = wire.Route{Client: key(0x17), Nonce: 0x18}
	header     = wire.Header{View: view, Height: 0x21, Parent: digest(0x22), Opening: true, Payload: digest(0x23), Size: 0x24, Justify: digest(0x25), JustifyHeight: 0x26}
	checkpoint = wire.Checkpoint{Slot: 0x31, Tips: []wire.Ref{block, {View: 0x32, Height: 0x33, Digest: digest(0x34)}}, Weight: 0x35, Bytes: 0x36, Root: digest(0x37)}
	seal       = usig.Statement{
		Lane: 0x41, Seal: true, Floor: usig.Position{Config: 0x42, View: 0x43, Height: 0x44},
		Position: usig.Position{Config: 0x45, View: 0x46, Height: 0x47}, Digest: digest(0x48), Signature: signature(0x49),
	}
)

func config() *cluster.Config {
	return &cluster.Config{
		ID: digest(0x51), Number: 0x52, Threshold: 0x53, Basis: digest(0x54), Lead: 0x55,
		Settings: cluster.Settings{
			Faults: 1, Protocol: cluster.DuoBFT, Votes: cluster.VotesAll, Chains: 2, Primaries: cluster.PrimariesOne,
			Window: 0x56, CheckpointBytes: 0x57, Sessions: 0x58,
		},
		Replicas: []cluster.Replica{{ID: 0x59, Address: "a:1", Identity: key(0x5a), USIG: key(0x5b), Admitted: 0x5c}},
		Clients:  []cluster.Client{{Name: "client", Key: key(0x5d)}}, Admins: []cluster.Client{{Name: "admin", Key: key(0x5e)}},
		Genesis: cluster.Genesis{Height: 0x5f, Bytes: 0x60, Root: digest(0x61)},
	}
}

// chainTexts are those of a wire.Domain, with or without a recovery order that governs the view.
func chainTexts(ordered bool) []text {
	domain, suffix := wire.Domain{Cluster: digest(0x10), Config: 0x11, Chain: 0x12, Start: 0x13}, ""
	start := omits("Domain.Start", "a configuration's number fixes where it starts")
	orders := omits("Domain.Recoveries", "an order for view 0 is no order")
	if ordered {
		domain.Recoveries, suffix = cluster.Recoveries{{View: view, USIGs: []crypt.PublicKey{key(0x19)}, Digest: digest(0x1a)}}, "/ordered"
		orders = omits("Domain.Recoveries Domain.Recoveries.View Domain.Recoveries.USIGs", "the digest of the order covers its view and keys")
	}
	byDigest := omits("Domain.Recoveries.*", "the block's digest covers the order")

	type onBlock struct {
		Domain wire.Domain
		Ref    wire.Ref
	}
	type signed struct {
		Domain wire.Domain
		Kind   wire.Kind
		Ref    wire.Ref
	}
	type onHeader struct {
		Domain wire.Domain
		Header wire.Header
	}
	type onReport struct {
		Domain wire.Domain
		Report wire.Report
	}
	blockText := func(in *signed) []byte { return in.Domain.Text(in.Kind, in.Ref) }
	qc := wire.Certificate{Kind: wire.KindVote, Ref: wire.Ref{View: 0x1b, Height: 0x1c, Digest: digest(0x1d)}, Shares: []wire.Share{{Replica: 1, Signature: signature(0x1e)}}}
	report := wire.Report{Replica: 0x1f, View: view, Lock: qc, Seal: seal, Root: qc, Trail: []wire.Link{{Header: header}}, Signature: signature(0x20)}
	return []text{
		textOf("block/vote"+suffix, signed{domain, wire.KindVote, block}, blockText, start, orders),
		textOf("block/opening"+suffix, signed{domain, wire.KindOpening, block}, blockText, start, orders),
		textOf("block/lock"+suffix, signed{domain, wire.KindLock, block}, blockText, start, orders),
		textOf("attestation/hybrid"+suffix, signed{domain, wire.KindHybrid, block}, blockText, start, byDigest),
		textOf("attestation/opening"+suffix, onBlock{domain, block}, func(in *onBlock) []byte {
			return in.Domain.OpeningAttestation(in.Ref, crypt.Signature{}).Text(in.Domain.Cluster)
		}, start, byDigest, omits("Ref.Height", "a view has one opening, at whatever height")),
		textOf("header"+suffix, onHeader{domain, header}, func(in *onHeader) []byte {
			return new(in.Domain.Ref(&in.Header).Digest)[:]
		}, start, orders),
		textOf("genesis"+suffix, struct{ Domain wire.Domain }{domain}, func(in *struct{ Domain wire.Domain }) []byte {
			return new(in.Domain.Genesis().Digest)[:]
		}, start, omits("Domain.Recoveries.*", "no order governs view 0")),
		textOf("report"+suffix, onReport{domain, report}, func(in *onReport) []byte { return in.Domain.ReportText(&in.Report) }, start, orders,
			omits("Report.Signature Report.Seal.Signature", "they are signatures"),
			omits("Report.Lock.Kind Report.Lock.Shares.* Report.Root.*", "a certificate proves itself"),
			omits("Report.Trail.*", "it must lead by digests from the root to the sealed vote")),
	}
}

// fixedKey signs for a key without having it.
type fixedKey struct {
	key       crypt.PublicKey
	signature crypt.Signature
}

func (k fixedKey) Public() crypt.PublicKey     { return k.key }
func (k fixedKey) Sign([]byte) crypt.Signature { return k.signature }

func request(t *testing.T, first uint64) *wire.Request {
	r, err := wire.SignRequest(crypt.Digest{}, fixedKey{key(0x71), signature(0x72)}, wire.RequestFields{
		Session: wire.Session{Birth: 0x73, Nonce: 0x74}, Done: 0x75, First: first, Chain: 0x76,
		Commands: []wire.Command{{Early: true, Body: []byte("one")}, {Patient: true}, {System: true}, {Receipt: true, Body: []byte("four")}},
	})
	if err != nil {
		t.Fatal(err)
	}
	return r
}

func clientTexts(t *testing.T) []text {
	type onRequest struct {
		Cluster crypt.Digest
		Request *wire.Request
	}
	type onPayload struct{ Payload *wire.Payload }
	type onGuest struct {
		Cluster crypt.Digest
		Guest   wire.Guest
		Host    wire.Route
	}
	type onQuery struct {
		Cluster crypt.Digest
		Body    []byte
	}
	type onResult struct {
		Lineage crypt.Digest
		Config  uint64
		Client  crypt.PublicKey
		Name    string
		Session wire.Session
		Result  wire.Result
	}
	result := wire.Result{Sequence: 0x86, Outcome: wire.Failed, Value: []byte("value"), Voucher: &wire.Voucher{Command: digest(0x87), Slot: 0x88, Signature: signature(0x89)}}
	return []text{
		textOf("request", onRequest{digest(0x70), request(t, 0x77)}, func(in *onRequest) []byte { return in.Request.Claim(in.Cluster).Message },
			omits("Request.Signature", "it is the signature")),
		textOf("payload", onPayload{wire.NewPayload([]*wire.Request{request(t, 0x77), request(t, 0x78)})}, func(in *onPayload) []byte {
			if in.Payload == nil {
				return nil
			}
			return new(in.Payload.Digest())[:]
		}),
		textOf("guest", onGuest{digest(0x79), wire.Guest{Route: route}, wire.Route{Client: key(0x7a), Nonce: 0x7b}},
			func(in *onGuest) []byte { return in.Guest.Text(in.Cluster, in.Host) },
			omits("Guest.Signature", "it is the signature"), omits("Guest.Leave", "a host may drop its guest at will")),
		textOf("query", onQuery{digest(0x7c), []byte("body")}, func(in *onQuery) []byte { return wire.QueryCommand(in.Cluster, in.Body) }),
		textOf("receipt", onResult{digest(0x81), 0x82, key(0x83), "name", wire.Session{Birth: 0x84, Nonce: 0x85}, result}, func(in *onResult) []byte {
			if in.Result.Voucher == nil {
				return nil
			}
			return in.Result.VoucherText(in.Lineage, in.Config, in.Client, in.Name, in.Session)
		}, omits("Result.Voucher.Signature", "it is the signature")),
	}
}

func stateTexts() []text {
	type onStatement struct {
		Cluster   crypt.Digest
		Statement usig.Statement
	}
	type onStatus struct {
		Cluster crypt.Digest
		Status  usig.Status
	}
	type onCheckpoint struct {
		Cluster    crypt.Digest
		Config     uint64
		Checkpoint wire.Checkpoint
	}
	type onMark struct {
		Cluster crypt.Digest
		Nonce   uint64
	}
	type onBackupRequest struct {
		Cluster crypt.Digest
		Config  uint64
		Replica int
		Route   wire.Route
	}
	type onBackup struct {
		Config     cluster.Config
		Lineage    crypt.Digest
		Checkpoint wire.Checkpoint
	}
	backupText := func(in *onBackup) []byte { return in.Checkpoint.BackupText(&in.Config, in.Lineage) }
	addresses := omits("Config.Replicas.Address", "each party may reach a replica by another")
	outside := omits("Config.Leavers Config.Recoveries Config.Admins.Observer", "they are not part of what a configuration is")
	upgraded := *config()
	upgraded.Rules = cluster.Rules{Engine: 0x62, App: "app", Version: 0x63}
	return []text{
		textOf("seal", onStatement{digest(0x40), seal}, func(in *onStatement) []byte { return in.Statement.Text(in.Cluster) },
			omits("Statement.Signature", "it is the signature")),
		textOf("status", onStatus{digest(0x4a), usig.Status{Nonce: digest(0x4b), Last: []usig.Position{seal.Floor, seal.Position}}},
			func(in *onStatus) []byte { return in.Status.Text(in.Cluster) }, omits("Status.Signature", "it is the signature")),
		textOf("checkpoint", onCheckpoint{digest(0x38), 0x39, checkpoint}, func(in *onCheckpoint) []byte { return in.Checkpoint.Text(in.Cluster, in.Config) }),
		textOf("backup-mark", onMark{digest(0x3a), 0x3b}, func(in *onMark) []byte { return wire.BackupMark(in.Cluster, in.Nonce) }),
		textOf("backup-request", onBackupRequest{digest(0x3c), 0x3d, 0x3e, route}, func(in *onBackupRequest) []byte {
			return new(wire.Backup).Text(&cluster.Config{ID: in.Cluster, Number: in.Config}, in.Replica, in.Route)
		}),
		textOf("backup", onBackup{*config(), digest(0x3f), checkpoint}, backupText, addresses, outside,
			omits("Config.Rules.* Config.Clients.Observer", "the first engine records no rules and no observers")),
		textOf("backup/rules", onBackup{upgraded, digest(0x3f), checkpoint}, backupText, addresses, outside),
	}
}

func allTexts(t *testing.T) []text {
	return slices.Concat(chainTexts(false), chainTexts(true), clientTexts(t), stateTexts())
}

func TestEachFieldChangesItsText(t *testing.T) {
	for _, x := range allTexts(t) {
		t.Run(x.name, func(t *testing.T) {
			original := x.of(x.input)
			tampertest.Check(t, x.input, func(_ string, changed any) bool { return bytes.Equal(x.of(changed), original) }, x.omitted...)
		})
	}
}

// The file was recorded from the first release. Replicas of that must be able to check what
// later ones sign, so a line in it never changes. A new text gets a new line.
func TestTextsAreThoseOfTheRelease(t *testing.T) {
	data, err := os.ReadFile("testdata/texts.txt")
	if err != nil {
		t.Fatal(err)
	}
	recorded := map[string]string{}
	for line := range strings.Lines(string(data)) {
		name, encoded, _ := strings.Cut(strings.TrimSpace(line), " ")
		recorded[name] = encoded
	}
	for _, x := range allTexts(t) {
		if got := hex.EncodeToString(x.of(x.input)); got != recorded[x.name] {
			t.Errorf("a text is not as recorded\n got %s %s\nwant %s %s", x.name, got, x.name, recorded[x.name])
		}
		delete(recorded, x.name)
	}
	for name := range recorded {
		t.Errorf("%s is recorded, and no longer checked", name)
	}
}

func TestEveryTextOfThePackageIsChecked(t *testing.T) {
	var checked, found []string
	for _, x := range allTexts(t) {
		tag, _, _ := strings.Cut(x.name, "/")
		checked = append(checked, tag)
	}
	files, _ := filepath.Glob("*.go") // the pattern is well-formed
	tags := regexp.MustCompile(`(?:NewText\(|\.text\()"([a-z-]+)"`)
	for _, file := range files {
		source, err := os.ReadFile(file)
		if err != nil {
			t.Fatal(err)
		}
		for _, match := range tags.FindAllStringSubmatch(string(source), -1) {
			if found = append(found, match[1]); !slices.Contains(checked, match[1]) {
				t.Errorf("%s makes a text with the tag %q, which no test here covers", file, match[1])
			}
		}
	}
	if !slices.Contains(found, "block") || !slices.Contains(found, "checkpoint") {
		t.Errorf("the search of the source found only %q", found)
	}
}
