// Package caller is a client's side of the protocol: it signs commands, sends them until they are final,
// and accepts a result once enough replies match. It has no goroutines, clock or network, so the simulator
// runs it unchanged.
//
// A [Caller] follows the commands of one client process. Its host repeats these steps: give it the time
// with [Caller.Tick], pass on new commands and messages, do what [Caller.Drain] returns, and wait for more
// input or until [Caller.NextTick]. Each accepted result is an [Event].
//
// Start with caller.go. Then request.go and retry.go show how commands are sent, and reply.go how results
// are accepted. query.go and batch.go read without the log, subscribe.go follows events, and own.go takes
// the word of the client's own node.
package caller
