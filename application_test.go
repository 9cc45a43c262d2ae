package duobft_test

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/duobft/duobft"
	"github.com/duobft/duobft/client"
	"github.com/duobft/duobft/duobfttest"
	"github.com/duobft/duobft/internal/host/clusterdir"
	"github.com/duobft/duobft/internal/protocol/cluster"
	"github.com/duobft/duobft/test/proctest"
)

// session is a client whose commands must succeed.
type session struct {
	*client.Client
	t *testing.T
}

func (s session) try(command string) (string, error) {
	ctx, cancel := context.WithTimeout(s.t.Context(), proctest.Patience)
	defer cancel()
	result, err := s.Do(ctx, []byte(command), client.BFT)
	return string(result), err
}

func (s session) expect(command, want string) {
	s.t.Helper()
	if got, err := s.try(command); err != nil || got != want {
		s.t.Fatalf("%q gave %q, %v; want %q", command, got, err, want)
	}
}

// await waits until every replica answers with one state, and meets the condition. It runs no command.
func (s session) await(what string, condition func(client.ReplicaStatus) bool) (status client.Status) {
	s.t.Helper()
	proctest.Eventually(s.t, what, func() bool {
		var err error
		status, err = s.Status(s.t.Context())
		return err == nil && !slices.ContainsFunc(status.Replicas, func(r client.ReplicaStatus) bool {
			return !r.Reachable || r.StateDigest != status.Replicas[0].StateDigest || !condition(r)
		})
	})
	return status
}

func (s session) converge() client.Status {
	s.t.Helper()
	return s.await("the replicas to agree", func(client.ReplicaStatus) bool { return true })
}

func journalAt(version int) duobft.Application {
	return duobft.Application{Name: "journal", Version: version}
}

// journal1 appends each command to a text, and returns the text.
func journal1(tx *duobft.Tx, command []byte) ([]byte, error) {
	text, _ := tx.Get([]byte("text"))
	text = append(text, command...)
	tx.Set([]byte("text"), text)
	return text, nil
}

// journal2 appends in capitals, once version 2 is in force.
func journal2(tx *duobft.Tx, command []byte) ([]byte, error) {
	if tx.Version() >= 2 {
		command = []byte(strings.ToUpper(string(command)))
	}
	return journal1(tx, command)
}

func TestANewProgramBehavesAsTheOldUntilTheUpgrade(t *testing.T) {
	t.Parallel()
	c := duobfttest.Start(t, journal1, duobfttest.WithApplication(journalAt(1)))
	s := session{c.Client(""), t}
	c.RestartWith(2, journal2, journalAt(2))
	c.RestartWith(3, journal2, journalAt(2))
	// Either pair of replicas is enough for an answer.
	for n := 1; n <= 12; n++ {
		s.expect("a", strings.Repeat("a", n))
	}
	if rules := s.converge().Rules; rules.Application != "journal" || rules.Version != 1 {
		t.Errorf("the rules in force are %+v", rules)
	}
}

func TestATooOldReplicaStopsAndGoesOnWithTheNewProgram(t *testing.T) {
	t.Parallel()
	c := duobfttest.Start(t, journal1, duobfttest.WithApplication(journalAt(1)))
	s := session{c.Client(""), t}
	for i := 1; i < 4; i++ {
		c.RestartWith(i, journal2, journalAt(2))
	}
	s.expect("a", "a")
	c.Upgrade(2)
	s.expect("b", "aB")
	if err := c.Wait(0); !errors.Is(err, duobft.ErrTooOld) || !strings.Contains(err.Error(), "version 2 of journal is in force") {
		t.Fatalf("the old program stopped with %v", err)
	}

	c.RestartWith(0, journal2, journalAt(2))
	if rules := s.converge().Rules; rules.Version != 2 {
		t.Errorf("the rules in force are %+v", rules)
	}
	c.Stop(3) // so that finality needs replica 0
	s.expect("c", "aBC")
}

func TestAnUpgradeNamesTheApplicationAndMayLeaveAReplicaBehind(t *testing.T) {
	t.Parallel()
	c := duobfttest.Start(t, journal1)
	s := session{c.Client(""), t}
	for i := range 3 {
		c.RestartWith(i, journal2, journalAt(2))
	}
	c.Upgrade(2)
	s.expect("a", "A")
	// The test never asks why replica 3 stops, and must pass all the same.
	proctest.Eventually(t, "the nameless replica to stop", func() bool {
		status, err := s.Status(t.Context())
		return err == nil && status.Rules.Application == "journal" && !status.Replicas[3].Reachable
	})
}

func TestAClusterStartsOnTheVersionThatItIsGiven(t *testing.T) {
	t.Parallel()
	c := duobfttest.Start(t, journal2, duobfttest.WithApplication(journalAt(2)))
	session{c.Client(""), t}.expect("a", "A")
}

func TestStartChecksTheProgram(t *testing.T) {
	t.Parallel()
	// A cluster of one, as "duobft init --app journal --app-version 2" would make it.
	root, rules := t.TempDir(), cluster.Rules{Engine: cluster.NewestEngine, App: "journal", Version: 2}
	if _, err := clusterdir.Init(root, clusterdir.Plan{Addresses: proctest.Reserve(t, 1).Addresses, Rules: rules}); err != nil {
		t.Fatal(err)
	}
	start := func(a duobft.Application) (*duobft.Node, error) {
		return duobft.Start(clusterdir.ReplicaDir(root, 0), journal2, duobft.WithApplication(a), quiet)
	}
	migrating := func(to int, migration duobft.Migration) duobft.Application {
		return duobft.Application{Name: "journal", Version: 2, Migrations: map[int]duobft.Migration{to: migration}}
	}
	keep := func(*duobft.Tx, []byte, []byte) error { return nil }
	for _, test := range []struct {
		application duobft.Application
		is          error
		says        string
	}{
		{duobft.Application{Name: "payments", Version: 2}, duobft.ErrWrongProgram, `it runs the application "payments", and the cluster runs "journal"`},
		{journalAt(1), duobft.ErrTooOld, "version 2 of journal is in force"},
		{duobft.Application{}, duobft.ErrTooOld, "version 2 of journal is in force"},
		{duobft.Application{Name: "my journal"}, nil, `"my journal" is not allowed: use 1 to 32 letters`},
		{duobft.Application{Name: strings.Repeat("j", 33)}, nil, "use 1 to 32 letters"},
		{duobft.Application{Version: 2}, nil, "give it a name"},
		{journalAt(-1), nil, "version is -1"},
		{migrating(1, keep), nil, "a migration to version 1"},
		{migrating(3, keep), nil, "a migration to version 3"},
		{migrating(2, nil), nil, "the migration to version 2 is nil"},
	} {
		node, err := start(test.application)
		if err == nil {
			err = fmt.Errorf("it started, and stopped with %w", node.Stop())
		}
		if !strings.Contains(err.Error(), test.says) || test.is != nil && !errors.Is(err, test.is) {
			t.Errorf("%+v: %v; want %q", test.application, err, test.says)
		}
	}

	// The refusals have left the directory fit for the right program.
	node, err := start(migrating(2, keep))
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = node.Stop() }()
	open(t, clusterdir.ClientDir(root)).expect("a", "A")
}

func TestANamelessProgramRunsOnAClusterFromInit(t *testing.T) {
	t.Parallel()
	root := t.TempDir()
	command("duobft", "init", "--dir", root, "--hosts", proctest.Reserve(t, 1).Addresses[0])
	s := open(t, clusterdir.ClientDir(root))
	// The second start finds a state that the key-value store did not write.
	for _, want := range []string{"a", "aa"} {
		node, err := duobft.Start(clusterdir.ReplicaDir(root, 0), journal2, quiet)
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { _ = node.Stop() })
		s.expect("a", want)
		if err := node.Stop(); err != nil {
			t.Fatal(err)
		}
	}
}

func open(t *testing.T, dir string) session {
	t.Helper()
	c, err := client.Open(dir)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = c.Close() })
	return session{c, t}
}
