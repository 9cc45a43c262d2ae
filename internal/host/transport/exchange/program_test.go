package exchange

import (
	"bytes"
	"crypto/tls"
	"encoding/binary"
	"io"
	"testing"

	"github.com/duobft/duobft/internal/host/transport/link"
	"github.com/duobft/duobft/internal/host/transport/testnet"
	"github.com/duobft/duobft/internal/protocol/cluster"
	"github.com/duobft/duobft/internal/protocol/crypt"
)

func TestReplyNamesTheProgram(t *testing.T) {
	b := newBystander(t, testnet.NewHistory(t, 1), testnet.RefuseDial, DefaultLimits)
	for epoch := range 3 { // the caller is behind, level and ahead
		if reply, err := Call(t.Context(), nil, b.address, testnet.NewHistory(t, epoch)); err != nil || reply.Program != bank {
			t.Fatalf("at configuration %d: got %v, %v", epoch, reply.Program, err)
		}
	}
}

func TestReleasedServerHasTheFirstRules(t *testing.T) {
	own, err := link.NewCertificate(crypt.Seed{1})
	testnet.Must(t, err)
	l := tls.NewListener(testnet.Listen(t), &tls.Config{Certificates: []tls.Certificate{own}, NextProtos: []string{"duobft-updates/1"}})
	go func() {
		if c, err := l.Accept(); err == nil {
			_ = binary.Read(c, binary.BigEndian, new(request))
			_ = writeReply(c, Reply{})
			_ = c.Close()
		}
	}()
	if reply, err := Call(t.Context(), nil, l.Addr().String(), testnet.NewHistory(t, 0)); err != nil || reply.Program != cluster.FirstRules {
		t.Fatalf("got %v, %v", reply.Program, err)
	}
}

func TestProgramRecord(t *testing.T) {
	for record, want := range map[string]cluster.Rules{
		"\x00\x0b\x00\x02\x00\x00\x00\x03\x04bank":      bank,
		"\x00\x10\x00\x09\x00\x00\x00\x03\x04banklater": {Engine: 9, App: "bank", Version: 3},
		"\x00\x0b\x00\x02\x00\x00\x00\x03\x05bank":      {},
		"\x00\x0b\x00\x02\x00\x00\x00\x03\x04\x1b[2J":   {},
		"\x00\x0b\x00\x00\x00\x00\x00\x03\x04bank":      {},
		"\x00\x02\x00\x02":                              {},
		"\xff\xff":                                      {},
	} {
		r := bytes.NewReader([]byte(record))
		got, err := readProgram(r)
		if rest, _ := io.ReadAll(r); got != want || (err == nil) != (want != cluster.Rules{}) || len(rest) > 0 {
			t.Errorf("%q: got %v, %v, and left %q", record, got, err, rest)
		}
	}
}
