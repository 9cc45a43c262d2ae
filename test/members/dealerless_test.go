//go:build members || released

package members

import (
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/duobft/duobft/internal/host/clusterdir"
	"github.com/duobft/duobft/internal/protocol/crypt"
	"github.com/duobft/duobft/internal/protocol/membership"
)

func TestDealerlessClusterChangesWithTwoOfThree(t *testing.T) {
	r := newRig(t)
	descriptions := []string{r.save("client.toml", "keygen", "client", "--dir", r.path("client"), "--name", "shop")}
	dirs := []string{r.path("client")}
	for _, name := range []string{"a", "b", "c"} {
		descriptions = append(descriptions, r.save(name+".toml", "keygen", "admin", "--dir", r.path(name), "--name", name))
		dirs = append(dirs, r.path(name))
	}
	for i, id := range []int{10, 20, 30, 40} {
		descriptions, dirs = append(descriptions, r.keygen(id, r.addresses[i])), append(dirs, r.replicaDir(id))
	}
	file := r.path("cluster.toml")
	fingerprint := r.run(slices.Concat([]string{"assemble", "--threshold", "2", "--out", file}, descriptions)...).OK(t)
	r.run("join", "--dir", dirs[0], file, "--fingerprint", strings.Repeat("0", 64)).Exits(t, 1, "nothing was installed")
	for _, dir := range dirs {
		r.run("join", "--dir", dir, file, "--fingerprint", fingerprint).OK(t)
	}
	r.start(10, 20, 30, 40)
	l := r.load()

	change, copied, rival := r.path("change"), r.path("copy"), r.path("rival")
	r.run("member", "replace", "20", r.joiner(50, r.addresses[4]), "--out", change).OK(t)
	r.run("admin", "threshold", "3", "--out", rival, "--admin", r.path("a"), "--admin", r.path("b")).OK(t)
	unsigned, err := os.ReadFile(change)
	check(t, err)
	check(t, os.WriteFile(copied, unsigned, 0o600))
	if words := r.run("change", "sign", change, "--admin", r.path("a")).OK(t); !strings.Contains(words, "remove replica 20") || !strings.Contains(words, "add replica 50") {
		t.Errorf("the signer was told:\n%s", words)
	}
	r.run("change", "sign", change, "--admin", r.path("a")).OK(t)
	r.ask("change", "apply", change).Exits(t, 1, "signatures of 1 administrators, and needs 2")
	r.run("change", "sign", copied, "--admin", r.path("c")).OK(t)

	proposal, _, err := clusterdir.ReadChange(copied)
	check(t, err)
	proposal.Next.Clients[0].Key = crypt.NewSigner(crypt.Seed{1}).Public()
	check(t, os.WriteFile(r.path("altered"), clusterdir.EncodeChange(proposal, membership.NewHistory(proposal.Next)), 0o600))
	r.ask("change", "apply", r.path("altered")).Exits(t, 1, "altered after signing")

	r.ask("change", "apply", change, copied).OK(t)
	r.expect(1, 10, 30, 40, 50)
	r.ask("change", "apply", change, copied).Exits(t, 1, "applied already")
	r.ask("change", "apply", rival).Exits(t, 1, "not made for configuration 1")
	r.run("fingerprint").Prints(t, fingerprint)

	// Administrator b has never been online, and learns of the first change from the file.
	r.run("admin", "remove", "a", "--out", r.path("second"), "--admin", r.path("c")).OK(t)
	r.run("change", "sign", r.path("second"), "--admin", r.path("b")).OK(t)
	r.ask("change", "apply", r.path("second")).OK(t)
	r.ask("admin", "threshold", "1", "--admin", r.path("a"), "--admin", r.path("b")).Exits(t, 2, "not an administrator's")
	l.finish()
}
