//go:build man

package main

import (
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/cobra/doc"

	"github.com/byteclock/byteclock/cmd/internal/cli"
)

// Only scripts/package needs this command, so releases go without its libraries.
func init() {
	commands = append(commands, func(*cli.App) *cobra.Command {
		return &cobra.Command{Use: "man DIR", Hidden: true, Args: cli.Arguments("DIR"), RunE: writeManPages}
	})
}

func writeManPages(cmd *cobra.Command, args []string) error {
	root := cmd.Root()
	root.DisableAutoGenTag = true
	root.RemoveCommand(cmd)
	// cobra reads the help as Markdown, which it is not.
	plain := strings.NewReplacer("_", `\_`, "*", `\*`, "<", `\<`, "\n  ", "\n\n    ")
	for _, each := range append(root.Commands(), root) {
		each.Long = plain.Replace(each.Long)
	}
	return doc.GenManTree(root, &doc.GenManHeader{Section: "1", Source: "byteclock " + cli.Release, Manual: "byteclock manual"}, args[0])
}
