package wire

import (
	"errors"
	"fmt"

	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"

	"github.com/duobft/duobft/internal/protocol/cluster"
)

// listLimits bounds every repeated field of the schema.
var listLimits = map[protoreflect.FullName]int{
	"duobft.v1.Certificate.shares":      cluster.MaxReplicas,
	"duobft.v1.Report.trail":            cluster.MaxWindow,
	"duobft.v1.NewView.reports":         cluster.MaxReplicas,
	"duobft.v1.Headers.headers":         MaxHeaders,
	"duobft.v1.Status.chains":           cluster.MaxChains,
	"duobft.v1.Status.accused":          cluster.MaxReplicas,
	"duobft.v1.SignedCheckpoint.tips":   cluster.MaxChains,
	"duobft.v1.SignedCheckpoint.shares": cluster.MaxReplicas,
	"duobft.v1.ProbeReply.chains":       cluster.MaxChains,
	"duobft.v1.ProbeReply.attested":     cluster.MaxChains,
	"duobft.v1.Query.bodies":            MaxQueries,
	"duobft.v1.QueryReply.tips":         cluster.MaxChains,
	"duobft.v1.QueryReply.results":      MaxQueries,
	"duobft.v1.Events.events":           MaxEvents,
	"duobft.v1.Reply.results":           MaxRequestCommands,
	"duobft.v1.Notice.views":            cluster.MaxChains,
	"duobft.v1.Info.chains":             cluster.MaxChains,
	"duobft.v1.Info.evidence":           cluster.MaxReplicas,
}

// fieldNumbers is above every field number in the schema.
const fieldNumbers = 21

var errMalformed = errors.New("the encoding is cut short or malformed")

// shape says which fields a message may have, and how many of each. A protobuf
// decoder spends a hundred bytes on a list element of two, so the counting is
// done first, without allocating. Unknown and doubled fields are refused too: as
// padding, they would let a small value keep a large buffer alive.
type shape [fieldNumbers]struct {
	name     protoreflect.FullName
	limit    int
	counter  protowire.Number // the fields of a oneof share one
	wireType protowire.Type
	packed   bool
	message  *shape
}

func shapeOf(m proto.Message) *shape { return newShape(m.ProtoReflect().Descriptor()) }

func newShape(message protoreflect.MessageDescriptor) *shape {
	s := new(shape)
	for i := range message.Fields().Len() {
		d := message.Fields().Get(i)
		f := &s[d.Number()]
		f.name, f.limit, f.counter, f.packed = d.FullName(), 1, d.Number(), d.IsPacked()
		if d.IsList() {
			f.limit = listLimits[f.name]
		}
		if oneof := d.ContainingOneof(); oneof != nil {
			f.name, f.counter = oneof.FullName(), oneof.Fields().Get(0).Number()
		}
		switch {
		case d.Kind() == protoreflect.MessageKind:
			f.wireType, f.message = protowire.BytesType, newShape(d.Message())
		case d.Kind() == protoreflect.BytesKind, f.packed:
			f.wireType = protowire.BytesType
		case d.Kind() == protoreflect.Fixed64Kind:
			f.wireType = protowire.Fixed64Type
		}
	}
	return s
}

func (s *shape) check(data []byte) error {
	var counts [fieldNumbers]int
	for len(data) > 0 {
		number, wireType, n := protowire.ConsumeTag(data)
		if n < 0 {
			return errMalformed
		}
		if number >= fieldNumbers || s[number].limit == 0 || s[number].wireType != wireType {
			return fmt.Errorf("field %d of type %d is unknown", number, wireType)
		}
		f, rest := &s[number], data[n:]
		var body []byte
		if wireType == protowire.BytesType {
			body, n = protowire.ConsumeBytes(rest)
		} else {
			n = protowire.ConsumeFieldValue(number, wireType, rest)
		}
		if n < 0 {
			return errMalformed
		}
		data = rest[n:]

		elements := 1
		if f.packed {
			if elements = countVarints(body); elements <= 0 {
				return errMalformed
			}
		}
		if counts[f.counter] += elements; counts[f.counter] > f.limit {
			return fmt.Errorf("%s occurs more than its limit of %d times", f.name, f.limit)
		}
		if f.message != nil {
			if err := f.message.check(body); err != nil {
				return err
			}
		}
	}
	return nil
}

// countVarints returns -1 unless data is whole varints.
func countVarints(data []byte) (count int) {
	for ; len(data) > 0; count++ {
		_, n := protowire.ConsumeVarint(data)
		if n < 0 {
			return -1
		}
		data = data[n:]
	}
	return count
}
