package admin

import (
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"syscall"

	"github.com/duobft/duobft/internal/host/clusterdir"
	"github.com/duobft/duobft/internal/ops/usage"
	"github.com/duobft/duobft/internal/protocol/cluster"
	"github.com/duobft/duobft/internal/protocol/crypt"
	"github.com/duobft/duobft/internal/protocol/membership"
)

// Change is a change proposal whose content has been checked. History ends in the configuration that
// the proposal would replace.
type Change struct {
	*membership.ChangeProposal
	History *membership.History
}

// Open reads copies of one change, merges their signatures, and checks it against a party's
// own history, after extending that history with the updates in the files.
func Open(history *membership.History, paths ...string) (*Change, error) {
	c, verifier := &Change{History: history}, crypt.NewVerifier()
	for _, path := range paths {
		proposal, updates, err := clusterdir.ReadChange(path)
		if err != nil {
			return nil, err
		}
		c.History = extend(c.History, updates, verifier)
		for _, a := range proposal.Approvals {
			if !verifier.Verify(crypt.Claim{Key: a.Key, Message: proposal.Text(), Signature: a.Signature}) {
				return nil, fmt.Errorf("a signature in %s does not match it: the file was altered after signing, so find out by whom, and start again", path)
			}
		}
		if c.ChangeProposal == nil {
			c.ChangeProposal = proposal
		} else if proposal.Digest() != c.Digest() {
			return nil, usage.Errorf("%s and %s are different changes: name copies of one", paths[0], path)
		}
		for _, a := range proposal.Approvals {
			if !c.signedBy(a.Key) {
				c.Approvals = append(c.Approvals, a)
			}
		}
	}
	if c.Applied() {
		return nil, fmt.Errorf("%s is refused: it has been applied already, and configuration %d is in force", paths[0], c.History.Current().Number)
	}
	if err := c.CheckContent(c.History.Current(), membership.Now); err != nil {
		return nil, fmt.Errorf("%s is refused: %w", paths[0], err)
	}
	c.Approvals = slices.DeleteFunc(c.Approvals, func(a membership.Approval) bool {
		return clusterdir.AdminName(c.History.Current(), a.Key) == ""
	})
	return c, nil
}

// extend adds to a history those updates that are new and have a valid proof.
func extend(history *membership.History, updates [][]byte, verifier crypt.Verifier) *membership.History {
	for _, update := range updates {
		if longer, err := history.With(update, verifier); err == nil {
			history = longer
		}
	}
	return history
}

// Applied reports whether History shows that the change has ended the configuration that it was for.
func (c *Change) Applied() bool {
	if c.Next != nil {
		_, enacted := c.History.Fate(c.ChangeProposal)
		return enacted
	}
	configs := clusterdir.Configurations(c.History)
	i := slices.IndexFunc(configs[:len(configs)-1], func(config *cluster.Config) bool { return config.Fingerprint() == c.Config })
	return i >= 0 && slices.EqualFunc(configs[i+1].Replicas, c.Recoveries.Latest().USIGs, func(r cluster.Replica, key crypt.PublicKey) bool { return r.USIG == key })
}

// Result is the configuration that the change would lead to, without its genesis.
func (c *Change) Result() *cluster.Config {
	if c.Next != nil {
		return c.History.Current().Succeed(c.Outcome(c.History.Current()))
	}
	recovered := *c.History.Current()
	recovered.Recoveries = c.Recoveries
	return &recovered
}

// Upgrades reports whether the change alters the rules.
func (c *Change) Upgrades() bool { return c.Result().InForce() != c.History.Current().InForce() }

// Sign adds an administrator's signature, if the change is for a configuration that they know.
func (c *Change) Sign(signer *clusterdir.Admin) error {
	config := c.History.Current()
	switch {
	case signer.History.First().Fingerprint() != c.History.First().Fingerprint():
		return usage.Errorf("%s belongs to another cluster, or its %s differs: compare `duobft fingerprint`", signer.Dir, clusterdir.ClusterFile)
	case clusterdir.AdminName(config, public(signer.Key)) == "":
		return usage.Errorf("the key in %s is not an administrator's in configuration %d: see `duobft admin list`", signer.Dir, config.Number)
	}
	c.Approve(crypt.NewSigner(signer.Key))
	return remember(signer.Dir, signer.History, c.History)
}

// SignWith signs with the key in each of the administrators' directories.
func (c *Change) SignWith(dirs []string) error {
	for _, dir := range dirs {
		signer, err := clusterdir.LoadAdmin(dir)
		if err != nil {
			return err
		}
		if err := c.Sign(signer); err != nil {
			return err
		}
	}
	return nil
}

// CreateFile writes the change to a new file, which [Open] can read.
func (c *Change) CreateFile(path string) error {
	err := clusterdir.CreateFile(path, clusterdir.EncodeChange(c.ChangeProposal, c.History))
	if errors.Is(err, fs.ErrExist) {
		return usage.Errorf("%s exists, and may hold signatures: name a new file", path)
	}
	return err
}

// ReplaceFile writes the change over a file, in one step.
func (c *Change) ReplaceFile(path string) error {
	return clusterdir.ReplaceFile(path, clusterdir.EncodeChange(c.ChangeProposal, c.History))
}

func (c *Change) signedBy(key crypt.PublicKey) bool {
	return slices.ContainsFunc(c.Approvals, func(a membership.Approval) bool { return a.Key == key })
}

// Ready returns why the change may not be applied yet, or nil.
func (c *Change) Ready() error {
	if err := c.Check(c.History.Current(), membership.Now, crypt.NewVerifier()); err != nil {
		return fmt.Errorf("the change is refused: %w; collect signatures with `duobft change sign`", err)
	}
	return nil
}

// remember stores in a directory the part of a longer history that it lacks. It skips a read-only
// directory. It also skips a replica's, because a replica must decide for itself when to follow a change.
func remember(dir string, own, longer *membership.History) error {
	if clusterdir.RoleOf(dir) == clusterdir.RoleReplica {
		return nil
	}
	for epoch, update := range longer.Since(own.Epoch()) {
		if err := clusterdir.SaveUpdate(dir, epoch, update); err != nil && !errors.Is(err, fs.ErrPermission) && !errors.Is(err, syscall.EROFS) {
			return err
		}
	}
	return nil
}
