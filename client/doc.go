// Package client submits commands to a DuoBFT cluster, queries it, and follows its events.
//
// [Open] connects with the key and the cluster file in a client directory, which "duobft init"
// writes:
//
//	c, err := client.Open("cluster/client")
//	if err != nil {
//		return err
//	}
//	defer c.Close()
//	result, err := c.Do(ctx, command, client.BFT)
//
// # Commit levels
//
// Each command commits twice. The [Hybrid] answer comes first. It holds as long as no replica's
// trusted counter, called its USIG, is broken. The [BFT] answer is final, and holds even if every
// USIG is broken. Both assume that at most f replicas are faulty, where f is set in the cluster
// file.
//
// [Client.Do] waits for one of the two answers. [Client.Submit] returns a [Call], with which you
// can wait for both. [Client.DoWithReceipt] also returns a proof of the result for third parties.
//
// # Queries and events
//
// [Client.Query] runs the application read-only. It is linearizable, and writes nothing to the log.
// [Client.Events] yields the events that commands emit, once they are final, each exactly once and in
// order.
//
// # Failures
//
// The client accepts an answer only when f+1 replicas give it, except that a node's own client takes
// that node's word. It finds the primary, reconnects and retries by itself, and a command never runs
// twice. When the cluster's members or keys change, the client checks the proof of the change and
// follows it.
//
// An [*AppError] means that the application refused the command. [ErrOutcomeUnknown] means that no
// answer came, so the command may or may not run.
package client
