package kvop

// Topic is that of the engine's events that hold a [Summary].
const Topic = "kv"

const (
	summaryFormat = 1
	// summaryKey is how many bytes of a key a Summary keeps.
	summaryKey = 128
)

// Summary says which revisions a command made, and between which keys its changes lie. It lets a
// watcher skip the revisions that cannot concern it. The changes are in the store's history.
type Summary struct {
	First, Last int64
	// Low and High are the lowest and the highest changed key, cut short if they are long.
	Low, High string
}

func cut(key string) string { return key[:min(len(key), summaryKey)] }

// Add takes in a changed key.
func (s *Summary) Add(key string) {
	if key = cut(key); s.Low == "" || key < s.Low {
		s.Low = key
	}
	s.High = max(s.High, key)
}

// MayTouch reports whether a changed key may be in [start, end), where an empty end means no end.
func (s *Summary) MayTouch(start, end string) bool {
	return cut(start) <= s.High && (end == "" || s.Low < end)
}

// Encode returns the event's data. Of High it holds only what differs from Low, which is mostly nothing.
func (s *Summary) Encode() []byte {
	shared := 0
	for shared < min(len(s.Low), len(s.High)) && s.Low[shared] == s.High[shared] {
		shared++
	}
	w := append(make(writer, 0, 16+len(s.Low)+len(s.High)-shared), summaryFormat)
	return w.number(s.Last).number(s.Last - s.First).text(s.Low).count(shared).text(s.High[shared:])
}

// DecodeSummary decodes an event's data.
func DecodeSummary(data []byte) (Summary, error) {
	r := reader{data: data}
	r.format(summaryFormat)
	last, more, low, shared, rest := r.number(), r.number(), string(r.bytes()), r.unsigned(), r.bytes()
	if more < 0 || more >= last || shared > uint64(len(low)) {
		r.garbled()
	}
	if err := r.finish(); err != nil {
		return Summary{}, err
	}
	return Summary{First: last - more, Last: last, Low: low, High: low[:shared] + string(rest)}, nil
}
