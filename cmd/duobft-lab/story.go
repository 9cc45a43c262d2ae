package main

import (
	"github.com/spf13/cobra"

	"github.com/duobft/duobft/internal/lab/story"
)

func breakUSIGCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "break-usig",
		Short: "Break a USIG in a simulated cluster, and follow what happens",
		Long: "A primary with its USIG's key gives one client a hybrid answer that does not stand. The cluster\n" +
			"catches it, tells the client, falls back to BFT answers, and loses no final commit.",
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error { return story.Tell(cmd.OutOrStdout()) },
	}
}
