package admin

import (
	"cmp"
	"reflect"
	"slices"
	"time"

	"github.com/duobft/duobft/internal/host/clusterdir"
	"github.com/duobft/duobft/internal/ops/usage"
	"github.com/duobft/duobft/internal/protocol/cluster"
	"github.com/duobft/duobft/internal/protocol/crypt"
	"github.com/duobft/duobft/internal/protocol/membership"
	"github.com/duobft/duobft/internal/protocol/sgx"
)

// Draft is a change under construction. After an error it is of no further use.
type Draft struct {
	// Next may be edited directly, except for its replicas and its f.
	Next    *cluster.Config
	history *membership.History
	// retired are the USIG and identity keys that have been listed, and are not now.
	retired map[crypt.PublicKey]bool
	usedIDs map[int]bool
	quotes  map[int]sgx.Evidence
	faults  *int
}

// NewDraft starts from the latest configuration of a history.
func NewDraft(history *membership.History) *Draft {
	d := &Draft{
		Next: history.Current().Draft(membership.Now), history: history,
		retired: map[crypt.PublicKey]bool{}, usedIDs: map[int]bool{}, quotes: map[int]sgx.Evidence{},
	}
	for _, config := range clusterdir.Configurations(history) {
		for _, r := range config.Replicas {
			d.usedIDs[r.ID], d.retired[r.Identity], d.retired[r.USIG] = true, true, true
		}
	}
	for _, r := range d.Next.Replicas {
		delete(d.retired, r.Identity)
		delete(d.retired, r.USIG)
	}
	return d
}

// FreeID is the lowest id above all that the cluster has used.
func (d *Draft) FreeID() (free int) {
	for id := range d.usedIDs {
		free = max(free, id+1)
	}
	return free
}

// Add admits a replica under an id that has never been used.
func (d *Draft) Add(joiner clusterdir.Description) error {
	id := joiner.Replica.ID
	switch {
	case d.Next.Index(id) >= 0:
		return usage.Errorf("there is a replica %d already: make the new one with --id %d, or use `member replace` or `member rotate`", id, d.FreeID())
	case d.usedIDs[id]:
		return usage.Errorf("the id %d belonged to an earlier member, and is not given out again: make the new replica with --id %d", id, d.FreeID())
	}
	d.usedIDs[id], d.Next.Replicas = true, append(d.Next.Replicas, joiner.Replica)
	return d.admitKeys(joiner)
}

// Remove takes a member out.
func (d *Draft) Remove(id int) error {
	i, err := d.member(id)
	if err == nil {
		d.Next.Replicas = slices.Delete(d.Next.Replicas, i, i+1)
	}
	return err
}

// Replace puts a replica with new keys in place of a member. It may take over the id.
func (d *Draft) Replace(id int, joiner clusterdir.Description) error {
	i, err := d.member(id)
	if err != nil {
		return err
	}
	if old := d.Next.Replicas[i]; old.Identity == joiner.Replica.Identity || old.USIG == joiner.Replica.USIG {
		return usage.Errorf("the description has a key of replica %d, and a replacement needs its own: make a new directory with `duobft keygen replica`, or use `member rotate`", id)
	}
	d.Next.Replicas = slices.Delete(d.Next.Replicas, i, i+1)
	if joiner.Replica.ID == id {
		delete(d.usedIDs, id)
	}
	return d.Add(joiner)
}

// Rotate gives a member the keys in its description, and leaves its address.
func (d *Draft) Rotate(member clusterdir.Description) error {
	i, err := d.member(member.Replica.ID)
	if err != nil {
		return err
	}
	d.Next.Replicas[i].Identity, d.Next.Replicas[i].USIG = member.Replica.Identity, member.Replica.USIG
	return d.admitKeys(member)
}

// Move gives a member another address.
func (d *Draft) Move(id int, address string) error {
	i, err := d.member(id)
	if address == "" {
		return usage.Errorf("the address is empty: write host:port")
	} else if err == nil {
		d.Next.Replicas[i].Address = address
	}
	return err
}

// SetFaults chooses f. Otherwise it is the most that the new N allows, unless f was below its maximum before.
func (d *Draft) SetFaults(faults int) { d.faults = &faults }

func (d *Draft) member(id int) (int, error) {
	i := d.Next.Index(id)
	if i < 0 {
		return i, usage.Errorf("replica %d is not a member: see `duobft member list`", id)
	}
	return i, nil
}

func (d *Draft) admitKeys(member clusterdir.Description) error {
	if r := member.Replica; d.retired[r.Identity] || d.retired[r.USIG] {
		return usage.Errorf("the description of replica %d has a key that was retired, and such a key is never admitted again: get a new description, or make new keys", r.ID)
	}
	if len(member.Quote) > 0 {
		d.quotes[member.Replica.ID] = sgx.Evidence{Quote: member.Quote, Collateral: member.Collateral}
	}
	return nil
}

// NamedKeys returns the list of a configuration's clients, or of its administrators.
func NamedKeys(config *cluster.Config, role clusterdir.Role) *[]cluster.Client {
	if role == clusterdir.RoleAdmin {
		return &config.Admins
	}
	return &config.Clients
}

// AddKey admits the client or the administrator in a description.
func (d *Draft) AddKey(party clusterdir.Description) {
	keys := NamedKeys(d.Next, party.Role)
	*keys = append(*keys, party.Holder)
}

// RemoveKey removes a client or an administrator by name.
func (d *Draft) RemoveKey(role clusterdir.Role, name string) error {
	i, err := d.namedKey(role, name)
	if keys := NamedKeys(d.Next, role); err == nil {
		*keys = slices.Delete(*keys, i, i+1)
	}
	return err
}

// SetObserver allows a client to run observers, or forbids it.
func (d *Draft) SetObserver(name string, allowed bool) error {
	i, err := d.namedKey(clusterdir.RoleClient, name)
	if err == nil {
		d.Next.Clients[i].Observer = allowed
	}
	return err
}

func (d *Draft) namedKey(role clusterdir.Role, name string) (int, error) {
	i := slices.IndexFunc(*NamedKeys(d.Next, role), func(key cluster.Client) bool { return key.Name == name })
	if i < 0 {
		return i, usage.Errorf("there is no %s named %.80q: see `duobft %[1]s list`", role, name)
	}
	return i, nil
}

// Change finishes the draft. Its quotes are checked as of now.
func (d *Draft) Change(now time.Time) (*Change, error) {
	current, next := d.history.Current(), d.Next
	clusterdir.Sort(next)
	switch most := next.Protocol.MostFaults(next.N()); {
	case d.faults != nil:
		next.Faults = *d.faults
	case current.Faults == current.Protocol.MostFaults(current.N()):
		next.Faults = most
	default:
		next.Faults = min(current.Faults, most)
	}
	if reflect.DeepEqual(next, current.Draft(membership.Now)) {
		return nil, usage.Errorf("that would change nothing: configuration %d is so already", current.Number)
	}
	// Only here are all addresses known, so that two which are the same can be found.
	if err := cmp.Or(clusterdir.CheckRoom(next), next.Validate()); err != nil {
		return nil, usage.Errorf("the change is not possible: %w", err)
	}
	return d.finish(membership.NewChange(current, next), next.Attestation != nil, now)
}

// Order makes a recovery order from a draft in which only USIG keys were rotated. With
// discard, it takes the place of the last order, which must never have taken effect.
func (d *Draft) Order(view uint64, discard bool, now time.Time) (*Change, error) {
	current := d.history.Current()
	earlier := current.Recoveries
	switch {
	case view <= earlier.Latest().View:
		return nil, usage.Errorf("the view is %d: name one above %d", view, earlier.Latest().View)
	case discard && len(earlier) == 0:
		return nil, usage.Errorf("there is no recovery order to discard in configuration %d", current.Number)
	case discard:
		earlier = earlier[:len(earlier)-1]
	}
	var usigs []crypt.PublicKey
	for i, r := range d.Next.Replicas {
		if r.Identity != current.Replicas[i].Identity {
			return nil, usage.Errorf("the description of replica %d has a new identity key, and a recovery order changes only USIG keys: put the listed identity_key in it", r.ID)
		}
		usigs = append(usigs, r.USIG)
	}
	return d.finish(membership.NewOrder(current, earlier, view, usigs), current.Attestation != nil, now)
}

func (d *Draft) finish(proposal *membership.ChangeProposal, attested bool, now time.Time) (*Change, error) {
	for _, r := range d.Next.Replicas {
		if evidence, given := d.quotes[r.ID]; given && attested {
			evidence.Time = now.Unix()
			proposal.Quotes = append(proposal.Quotes, membership.Quote{ID: r.ID, Evidence: evidence})
		}
	}
	if err := proposal.CheckContent(d.history.Current(), membership.Now); err != nil {
		return nil, usage.Errorf("the change is not possible: %w", err)
	}
	const approvals = cluster.MaxAdmins * (len(crypt.PublicKey{}) + len(crypt.Signature{}))
	if size := len(proposal.Encode()) + approvals; size > membership.MaxSize {
		return nil, usage.Errorf("the change takes %d bytes with its quotes, and the limit is %d: change fewer members at once", size, membership.MaxSize)
	}
	return &Change{ChangeProposal: proposal, History: d.history}, nil
}
