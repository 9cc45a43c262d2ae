package model

import (
	_ "embed" // for the default costs
	"encoding/json"
	"fmt"
	"time"
)

const (
	// cores is how many a machine has. One runs the loop, and the rest do all else.
	cores = 8
	// A message has a TLS record, an HTTP/2 frame, a gRPC prefix and a tag around it.
	messageFraming = 22 + 9 + 5 + 3
	// A packet has Ethernet, IP and TCP headers around at most packetBytes.
	packetFraming, packetBytes = 14 + 20 + 32, 1448
)

//go:embed costs.json
var calibrated []byte

// Costs is what work takes. In the zero value all is free and links have no limit.
// In JSON, durations are nanoseconds.
type Costs struct {
	// Hardware is the machine that was measured.
	Hardware string

	Sign, Verify time.Duration
	// Checking n > 1 signatures together takes VerifyBatch + n × VerifyEach.
	VerifyBatch, VerifyEach time.Duration
	MAC, HashKiB            time.Duration
	// Execute is for one command, and Handle for one input to the loop.
	Execute, Handle time.Duration
	// Message and MessageKiB are paid by the sender, and again by the receiver.
	Message, MessageKiB time.Duration
	// Write and WriteKiB are the loop's share of storing, and Fsync and FsyncKiB the disk's.
	Write, WriteKiB, Fsync, FsyncKiB time.Duration

	// Calibrate does not measure the rest. ThresholdCombine is for each share.
	ThresholdSign, ThresholdVerify, ThresholdCombine time.Duration
	// LinkMbps is each machine's bandwidth in each direction.
	LinkMbps float64
	// Grain is the least time between the starts of two turns of a loop. It makes
	// the model fast, and delays a message to a busy replica by half of it on average.
	Grain time.Duration
}

// DefaultCosts is the checked-in output of Calibrate.
func DefaultCosts() Costs {
	var c Costs
	if err := json.Unmarshal(calibrated, &c); err != nil {
		panic("model: the embedded costs are damaged: " + err.Error())
	}
	return c
}

// Constant is one figure that the model rests on.
type Constant struct{ Name, Value, Source string }

// Table lists every constant of the model.
func (c Costs) Table() []Constant {
	us := func(d time.Duration) string { return fmt.Sprintf("%.2f µs", float64(d)/float64(time.Microsecond)) }
	plus := func(base, each time.Duration, unit string) string { return us(base) + " + " + us(each) + " " + unit }
	link := "no limit"
	if c.LinkMbps > 0 {
		link = fmt.Sprintf("%g Mbit/s each way", c.LinkMbps)
	}
	const bls = "measured once, apart from the calibration: BLS12-381 in blst 0.3.16, on the default costs' hardware"
	return []Constant{
		{"Hardware", c.Hardware, "where the costs were measured; each is the best of many short samples"},
		{"Sign or attest", us(c.Sign), "measured: Ed25519, with the USIG in the replica's process"},
		{"Verify one signature", us(c.Verify), "measured: Ed25519"},
		{"Verify a batch", plus(c.VerifyBatch, c.VerifyEach, "a signature"), "measured: the line through batches of 4 and 64"},
		{"MAC", us(c.MAC), "measured: HMAC-SHA-256 of 64 bytes"},
		{"Hash what is received", us(c.HashKiB) + " a KiB", "measured: SHA-256"},
		{"Execute a command", us(c.Execute), "measured: a 512-byte write, run and made final in the real store"},
		{"Handle an input", us(c.Handle), "measured: the time of 25 replicas without cryptography, over their inputs"},
		{"Send or receive", plus(c.Message, c.MessageKiB, "a KiB"), "measured: a quarter of a round trip on the real transport, over loopback"},
		{"Write to the store", plus(c.Write, c.WriteKiB, "a KiB"), "measured: the real store, without a sync"},
		{"Sync the store", plus(c.Fsync, c.FsyncKiB, "a KiB"), "measured: the real store; one sync serves all that waits"},
		{"Threshold: sign a share", us(c.ThresholdSign), bls},
		{"Threshold: verify a share or signature", us(c.ThresholdVerify), bls},
		{"Threshold: combine", us(c.ThresholdCombine) + " a share", bls},
		{"Link", link, "assumed. Messages leave in order, and the copies of a broadcast share the link and end together"},
		{"Framing", fmt.Sprintf("%d bytes a message + %d a packet of %d", messageFraming, packetFraming, packetBytes),
			"the headers of TLS, HTTP/2 and gRPC, and of Ethernet, IP and TCP. No loss, jitter or slow start"},
		{"Cores", fmt.Sprint(cores), "assumed: one for the loop, and the rest for sending, receiving and checking payloads"},
		{"Least time between turns", us(c.Grain), "chosen for the model's speed; it adds at most this to a hop"},
		{"Commands in a request", fmt.Sprintf("the largest divisor of the batch size that leaves %d requests in flight, or 1", leastLoops),
			"chosen for the model's speed: they share a signature and replies, as in one client process"},
		{"Clients", "no limit on cores or link", "assumed: their work adds to latency, but does not queue"},
	}
}

func perKiB(cost time.Duration, bytes int) time.Duration { return cost * time.Duration(bytes) >> 10 }

func (c *Costs) verify(signatures int) time.Duration {
	if signatures <= 1 {
		return time.Duration(signatures) * c.Verify
	}
	return c.VerifyBatch + time.Duration(signatures)*c.VerifyEach
}

// transmit is how long a message of the given encoded size holds a link.
func (c *Costs) transmit(bytes int) time.Duration {
	if c.LinkMbps <= 0 {
		return 0
	}
	bytes += messageFraming
	bytes += (bytes + packetBytes - 1) / packetBytes * packetFraming
	return time.Duration(float64(bytes) * 8 * float64(time.Microsecond) / c.LinkMbps)
}
