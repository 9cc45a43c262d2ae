package tamper_test

import (
	"bytes"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"google.golang.org/protobuf/proto"

	"github.com/duobft/duobft/internal/lab/tamper/tampertest"
	"github.com/duobft/duobft/internal/protocol/wire/pb"
)

// subject is a signed message, and a real receiver that is about to act on it.
type subject struct {
	name    string
	message any
	format  format
	// The true message comes from author, and changed copies from relayer. If the two
	// are the same, the message counts only over its author's own link.
	author, relayer int
	receiver        func() receiver
	exceptions      []exception
}

type exception = tampertest.Exception

type receiver struct {
	deliver func(from int, m any)
	// effect describes what the receiver has done that only an accepted message leads to.
	effect func() string
}

// stranger is a replica that is neither an author nor a receiver of a message that is bound to a link.
const stranger = 3

func subjects() []subject {
	return slices.Concat(blockSubjects(), viewChangeSubjects(), memberSubjects(), clientSubjects(), readSubjects())
}

func TestEveryFieldIsSignedOrHarmless(t *testing.T) {
	for _, s := range subjects() {
		t.Run(s.name, s.check)
	}
}

func (s subject) check(t *testing.T) {
	encoded := s.format.encode(s.message)
	send := func(r receiver, from int, data []byte) {
		if m, err := s.format.decode(data); err == nil {
			r.deliver(from, m)
		}
	}
	r := s.receiver()
	if s.author == s.relayer {
		send(r, stranger, encoded)
	}
	if effect := r.effect(); effect != "" {
		t.Fatalf("the receiver has acted without the author's message: %s", effect)
	}
	send(r, s.author, encoded)
	want := r.effect()
	if want == "" {
		t.Fatal("the true message has no effect")
	}
	tried := 0
	tampertest.Check(t, s.message, func(path string, changed any) bool {
		data := s.format.encode(changed)
		if data == nil || bytes.Equal(data, encoded) {
			return false // the change cannot be sent
		}
		tried++
		r := s.receiver()
		send(r, s.relayer, data)
		accepted := r.effect() != ""
		// An author that spoils its own message may lose its say.
		if accepted || s.relayer != s.author {
			if send(r, s.author, encoded); r.effect() != want {
				t.Errorf("after a copy with %s changed, the true message leads to %q and not %q", path, r.effect(), want)
			}
		}
		return accepted
	}, s.exceptions...)
	t.Logf("%d changed copies", tried)
}

// notSubjects are the messages that have no subject here, with the reason.
var notSubjects = map[string]string{
	"Envelope.fetch":        "unsigned and never relayed: the answer goes to the link that asked",
	"Envelope.status":       "unsigned and never relayed: it counts as the word of the link's replica",
	"Envelope.state_digest": "unsigned and never relayed: it counts as the word of the link's replica",
	"Envelope.fetch_chunk":  "unsigned and never relayed: the answer goes to the link that asked",
	"Envelope.chunk":        "unsigned and never relayed: the whole snapshot is checked against a signed checkpoint",
	"ToReplica.fetch_chunk": "unsigned and never relayed: it reads only the hold of its own connection",
	"ToClient.chunk":        "unsigned and never relayed: the whole backup is checked against a signed checkpoint",
	"ToClient.notice":       "unsigned and never relayed: it counts as the word of the link's replica",
	"ToClient.busy":         "unsigned and never relayed: it counts as the word of the link's replica",
	"Envelope.probe":        "unsigned and never relayed: the answer goes to the link that asked",
	"ToReplica.query":       "unsigned and never relayed: the answer goes only to a route of its own connection",
	"ToReplica.subscribe":   "unsigned and never relayed: the answer goes only to a route of its own connection",
	"ToReplica.mute":        "unsigned and never relayed: it silences only a route of its own connection",
	"ToClient.events":       "unsigned and never relayed: it counts as the word of the link's replica",
	"ToReplica.tunnel":      "it holds an Envelope, and a member acts only on the unsigned requests among those",
	"ToClient.tunnel":       "it holds an Envelope, whose messages are covered as such",
	"ToClient.hold":         "its receiver is private to package backup, whose TestFieldsOfAHold covers it",
}

func TestEveryMessageIsCovered(t *testing.T) {
	covered := map[string]bool{}
	for _, s := range subjects() {
		if s.format.schema != nil {
			m := s.format.schema.ProtoReflect().New()
			if err := proto.Unmarshal(s.format.encode(s.message), m.Interface()); err != nil {
				t.Fatal(err)
			}
			covered[string(m.Descriptor().Name()+"."+m.WhichOneof(m.Descriptor().Oneofs().Get(0)).Name())] = true
		}
	}
	var all []string
	for _, schema := range []proto.Message{&pb.Envelope{}, &pb.ToReplica{}, &pb.ToClient{}} {
		d := schema.ProtoReflect().Descriptor()
		for fields, i := d.Oneofs().Get(0).Fields(), 0; i < fields.Len(); i++ {
			all = append(all, string(d.Name()+"."+fields.Get(i).Name()))
		}
	}
	checkCoverage(t, all, covered, notSubjects)
}

// notVerified are the tags of the texts whose signatures no subject's receiver checks, with the reason.
var notVerified = map[string]string{
	"genesis":       "only hashed",
	"header":        "only hashed",
	"configuration": "only hashed",
	"lineage":       "only hashed",
	"recovery":      "only hashed",
	"link":          "only hashed",
	"enclave":       "only hashed, into a quote",
	"nonce":         "only hashed",
	"query":         "the body of a command",
	"backup-mark":   "the body of a command",
	"backup":        "package backup covers it, in TestFieldsOfAHold and TestFieldsOfAHeader",
}

// This finds signed things that travel outside the wire format's messages, as handovers do.
func TestEverySignedTextIsCovered(t *testing.T) {
	clear(verifiedTags)
	for _, s := range subjects() {
		s.receiver().deliver(s.author, must(s.format.decode(s.format.encode(s.message))))
	}
	checkCoverage(t, tagsInSource(t), verifiedTags, notVerified)
}

func checkCoverage(t *testing.T, all []string, covered map[string]bool, listed map[string]string) {
	t.Helper()
	for _, name := range all {
		if !covered[name] && listed[name] == "" {
			t.Errorf("%s needs a subject, or a reason why it has none", name)
		}
	}
	for name := range listed {
		if covered[name] || !slices.Contains(all, name) {
			t.Errorf("the reason why %s has no subject is stale", name)
		}
	}
}

// tagsInSource lists the tags of the product's texts.
func tagsInSource(t *testing.T) (tags []string) {
	pattern := regexp.MustCompile(`(?:NewText\(|\.text\()"([a-z-]+)"`)
	err := filepath.WalkDir("../..", func(path string, entry fs.DirEntry, err error) error {
		switch {
		case err != nil:
			return err
		case entry.Name() == "lab":
			return filepath.SkipDir
		case !strings.HasSuffix(path, ".go") || strings.HasSuffix(path, "_test.go"):
			return nil
		}
		source, err := os.ReadFile(path)
		for _, match := range pattern.FindAllSubmatch(source, -1) {
			tags = append(tags, string(match[1]))
		}
		return err
	})
	if err != nil {
		t.Fatal(err)
	}
	return tags
}
